"""Windows of the spectrum, as the eigensolvers find them, and the pairs selected from them.

The selected pairs get signs, and bases of multiple eigenvalues, that no number of ranks changes.
"""

from dataclasses import field, replace
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, adjoint, multiply_in_place
from parshift.eigen.tolerances import VALUE_ERROR, Tolerances
from parshift.errors import ConvergenceError
from parshift.frozen import frozen
from parshift.linalg.pencil import ErrorEstimator, Pencil
from parshift.parallel import global_sum, on_root
from parshift.problem.selection import Between, Indices, Nearest, Selection, nearest

_RESIDUAL_MARGIN = 2
"""A final residual may be this multiple of its limit, since the change of basis mixes residuals."""
_BAND = 16
"""Time only: about how many columns are rotated in one product."""
_MIXABLE_SHARE = 0.01
"""Of the residual limit: the widest cluster that is given a fixed basis. Mixing the vectors of a
wider one would spoil their residuals, so those only get fixed signs."""


class WeylEstimate(NamedTuple):
    """What Weyl's law expects of a selection: its highest eigenvalue, and how many it has."""

    highest: float
    pairs: float
    last: float
    """The index of the highest."""

    @classmethod
    def of(cls, pencil: Pencil, selection: Selection) -> "WeylEstimate":
        law = pencil.weyl_law
        if isinstance(selection, Indices):
            pairs: float = selection.last - selection.first + 1
            return cls(law.value(selection.last), pairs, selection.last)
        if isinstance(selection, Between):
            low, high = (min(end, pencil.upper_bound) for end in (selection.low, selection.high))
            last = min(law.count(high), pencil.size)
            pairs = min(law.count(high) - law.count(low), pencil.size)
            return cls(max(high, law.value(1)), pairs, last)
        last = law.count(min(selection.shift, pencil.upper_bound)) + selection.count / 2
        last = max(last, selection.count)
        return cls(law.value(last), selection.count, min(last, pencil.size))


@frozen
class SpectralWindow:
    """Consecutive eigenpairs, ascending, with none missing between them."""

    values: Floats
    vectors: Floats
    """(local unknowns, pairs), orthonormal in M."""
    below: int
    """The number of eigenvalues below the first."""

    def __len__(self) -> int:
        return len(self.values)

    def part(self, start: int, stop: int) -> "SpectralWindow":
        vectors = np.ascontiguousarray(self.vectors[:, start:stop])
        return SpectralWindow(self.values[start:stop], vectors, self.below + start)


class Converged(NamedTuple):
    """What nested iteration gives."""

    window: SpectralWindow
    errors: Floats | float
    """The estimated algebraic error of each eigenvalue, where it may be more than rounding."""
    is_certified: bool


def join_windows(windows: list[SpectralWindow]) -> SpectralWindow:
    """Neighbouring windows, ascending, as one."""
    if len(windows) == 1:
        return windows[0]
    values = np.concatenate([window.values for window in windows])
    vectors = np.hstack([window.vectors for window in windows])
    return SpectralWindow(values, vectors, windows[0].below)


@frozen
class Eigenpairs:
    """The selected pairs, ascending."""

    values: Floats
    indices: Integers
    """From 1, with multiplicity; 0 where it could not be established."""
    multiplicities: Integers
    residuals: Floats
    """‖A x − λ M x‖ / (scale ‖M x‖)."""
    scales: Floats
    """|λ|, or the mean gap between eigenvalues where λ is near zero."""
    vectors: Floats | None
    """(local unknowns, pairs), orthonormal in M."""
    solver: str = "direct"
    certified: bool = False
    warnings: list[str] = field(default_factory=list)
    errors: Floats | None = None
    """Estimates of the distances from the continuous problem's eigenvalues, if any were made."""
    algebraic_errors: Floats | float = 0.0
    """Of those from the pencil's own, where the iteration was allowed to stop early."""
    azimuthal: Integers | None = None
    """In the whole spectrum of a solid of revolution, the M of each."""


def join_pairs(parts: list[Eigenpairs]) -> Eigenpairs:
    if len(parts) == 1:
        return parts[0]
    joined: dict[str, Any] = {}
    for name in ("values", "indices", "multiplicities", "residuals", "scales", "errors"):
        arrays = [getattr(part, name) for part in parts]
        # A slice from an earlier release's checkpoint may have no errors.
        joined[name] = None if any(each is None for each in arrays) else np.concatenate(arrays)
    blocks = [part.vectors for part in parts if part.vectors is not None]
    return replace(parts[0], **joined, vectors=np.hstack(blocks) if blocks else None)


def positions(window: SpectralWindow, selection: Selection, tolerances: Tolerances) -> range:
    """The positions in the window of the pairs that are selected."""
    if isinstance(selection, Indices):
        ends = np.clip([selection.first - 1, selection.last], window.below, None) - window.below
        return range(*np.minimum(ends, len(window)))
    # Every copy of a multiple eigenvalue takes the value of the first, so that none is singled out.
    edges = tolerances.cluster_edges(window.values)
    values = np.repeat(window.values[edges[:-1]], np.diff(edges))
    margin = VALUE_ERROR * tolerances.scales(values)
    if isinstance(selection, Between):
        start = int(np.count_nonzero(values + margin < selection.low))
        return range(start, max(start, int(np.count_nonzero(values - margin <= selection.high))))
    return nearest(values, margin, selection.shift, selection.count)


def deciding_interval(
    window: SpectralWindow, selection: Selection, tolerances: Tolerances
) -> tuple[float, float] | None:
    """The interval whose eigenvalues must all be known to answer the selection.

    None if the window does not hold enough pairs to tell.
    """
    if isinstance(selection, Between):
        return selection.low, selection.high
    picked = positions(window, selection, tolerances)
    wanted = (
        selection.count if isinstance(selection, Nearest) else selection.last - selection.first + 1
    )
    if len(picked) < wanted:
        return None
    low, high = float(window.values[picked[0]]), float(window.values[picked[-1]])
    if isinstance(selection, Indices):
        return low, high
    shift = selection.shift
    return min(low, shift - (high - shift)), max(high, shift + (shift - low))


def selected_pairs(
    pencil: Pencil,
    window: SpectralWindow,
    selection: Selection,
    tolerances: Tolerances,
    keep_vectors: bool,
    estimator: ErrorEstimator | None = None,
) -> Eigenpairs:
    """The pairs with their residuals. Collective.

    If they are to be kept, the window's vectors are given a basis that no rank count changes.
    """
    picked = positions(window, selection, tolerances)
    rows = slice(picked.start, picked.stop)
    edges = tolerances.cluster_edges(window.values)
    values = computed = window.values[rows]
    scales = tolerances.scales(values)
    if pencil.zero_below is not None:
        values = np.where(values <= pencil.zero_below * scales, 0.0, values)
    errors = None
    if estimator:  # First, since mixing the vectors of a cluster would average their errors.
        errors = estimator(pencil, values, np.ascontiguousarray(window.vectors[:, rows]))
    if keep_vectors:
        _fix_basis(pencil, window, tolerances)
    vectors = np.ascontiguousarray(window.vectors[:, rows])
    residuals = pencil.residual_norms(vectors, computed)
    limits = tolerances.attainable(tolerances.residual_limits(computed), vectors, residuals)
    if not (residuals <= _RESIDUAL_MARGIN * limits).all():
        raise ConvergenceError(
            f"no convergence: a residual is {max(residuals / scales):.1e}; loosen --tol, or try "
            "another grid"
        )
    return Eigenpairs(
        values=values,
        indices=window.below + 1 + np.arange(picked.start, picked.stop),
        multiplicities=np.repeat(np.diff(edges), np.diff(edges))[rows],
        residuals=residuals / scales,
        scales=scales,
        vectors=vectors if keep_vectors else None,
        errors=errors,
    )


def _fix_basis(pencil: Pencil, window: SpectralWindow, tolerances: Tolerances) -> None:
    """Signs, and a basis for each multiple eigenvalue, fixed by projecting fixed vectors.

    The first of those is positive, which makes the ground state so.
    """
    groups = []
    edges = tolerances.cluster_edges(window.values)
    for start, stop in pairwise(edges):
        values = window.values[start:stop]
        if values[-1] - values[0] <= _MIXABLE_SHARE * tolerances.residual_limits(values).min():
            groups.append(slice(start, stop))
        else:
            groups += [slice(k, k + 1) for k in range(start, stop)]
    references = pencil.noise(range(max((g.stop - g.start for g in groups), default=0)))
    references[:1] += 1
    projections = global_sum(pencil.comm, pencil.apply_mass(references.T).T @ window.vectors)

    def rotation(group: slice) -> Floats:
        basis, triangle = np.linalg.qr(adjoint(projections[: group.stop - group.start, group]))
        return basis * np.where(np.diag(triangle).real < 0, -1, 1)

    rotations = on_root(pencil.comm, lambda: [rotation(group) for group in groups])
    # Neighbouring groups are rotated together, in bands that are wide enough for BLAS.
    for _, members in groupby(zip(groups, rotations, strict=True), lambda g: g[0].start // _BAND):
        parts = list(members)
        band = slice(parts[0][0].start, parts[-1][0].stop)
        turn = np.zeros((band.stop - band.start,) * 2, projections.dtype)
        for group, own in parts:
            at = slice(group.start - band.start, group.stop - band.start)
            turn[at, at] = own
        multiply_in_place(window.vectors[:, band], turn)
