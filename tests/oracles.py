"""Expected values that owe nothing to the code under test."""

import functools

import numpy as np


def box_spectrum(lengths, shape):
    """All eigenvalues of the difference Laplacian on a box, ascending, with multiplicity.

    `shape` counts the nodes of each axis, both ends included.
    """
    axes = []
    for length, nodes in zip(lengths, shape, strict=True):
        cells = nodes - 1
        angles = np.pi * np.arange(1, cells) / (2 * cells)
        axes.append((2 * cells / length * np.sin(angles)) ** 2)
    return np.sort(functools.reduce(np.add.outer, axes), axis=None)


def assert_within_bars(result, expected, accuracy, precision=1e-14):
    """The bars hold, and are within the accuracy. `precision` is that of the expected values."""
    expected = np.asarray(expected, dtype=float)
    assert len(result.eigenvalues) == len(expected)
    sizes = np.where(expected == 0, np.abs(expected).max(), np.abs(expected))
    assert (np.abs(result.eigenvalues - expected) <= result.errors + precision * sizes).all()
    assert (result.errors <= 1.001 * accuracy * sizes).all()
