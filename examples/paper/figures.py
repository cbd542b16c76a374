"""Figures 1, 2 and 3: the modes of the interval and the disk, and projections on the square."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

import parshift
from paper.estimates import GAP, disk_eigenvalues, square_eigenvalue


def figure_1(quick: bool) -> Figure:
    exact = [(k * math.pi) ** 2 for k in range(1, 9)]
    return _curves("Eigenfunctions of the unit interval", "interval", 101, exact, "1 - x", "x")


def figure_2(quick: bool) -> Figure:
    title = "Radial eigenfunctions of the unit disk"
    return _curves(title, "radial:2", 201, disk_eigenvalues(), "1", "r")


def figure_3(quick: bool) -> Figure:
    grid = 101 if quick else 201
    modes = [(1, 1), (1, 3), (3, 3)]
    shifts = [square_eigenvalue(*mode) - GAP for mode in modes]
    terms = parshift.decompose("square", grid=grid, function="1", shifts=shifts)
    figure = Figure(figsize=(13, 4.6))
    figure.subplots_adjust(left=0.01, right=0.96, bottom=0.08, top=0.84, wspace=0.1)
    figure.suptitle("Projections of u = 1 on eigenspaces of the unit square")
    x, y = np.meshgrid(*[np.linspace(0, 1, grid)] * 2)
    for k, (mode, value) in enumerate(zip(modes, terms.eigenvalues, strict=True)):
        heights = terms.projection(k)
        peak = np.abs(heights).max()
        axes = figure.add_subplot(1, len(modes), k + 1, projection="3d")
        axes.plot_surface(x, y, heights, cmap="coolwarm", vmin=-peak, vmax=peak)
        axes.set(title=f"(n, m) = {mode}, λ = {value:.6g}", xlabel="x", ylabel="y")
    return figure


def _curves(
    title: str, domain: str, grid: int, exact: Sequence[float], start: str, variable: str
) -> Figure:
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    figure.suptitle(title)
    figure.supxlabel(variable)
    panels = np.ravel(figure.subplots(2, 4, sharex=True, sharey=True))
    for k, (axes, value) in enumerate(zip(panels, exact, strict=True), 1):
        run = parshift.iterate(domain, grid=grid, shift=value - GAP, start=start)
        # The projection has the start function's sign, on whichever side the shift lies.
        heights = run.projection()
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.plot(np.linspace(0, 1, grid), heights / np.abs(heights).max())
        axes.set(title=f"k = {k}, λ = {run.eigenvalue:.6g}", xlim=(0, 1))
    return figure
