"""Where a line or a plane of the grid lies in a picture, which is always Cartesian.

The grid of a lattice has skew coordinates. Its planes are drawn with their true angles.
"""

from itertools import product

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.frozen import frozen
from parshift.pictures.window import Plane
from parshift.problem.problem import Problem

_ROUNDING = 1e-9
"""Of a unit vector's entries, and of a position over the domain's size."""


@frozen(eq=False)
class Frame:
    """The point with the grid's coordinates s in the plane is drawn at `matrix` @ s + `offset`."""

    matrix: Floats
    offset: Floats
    limits: Floats
    """(axes, 2): of all that is drawn."""
    is_cut: Mask
    """(axes, 2): whether each limit is that of a view, and the domain goes on beyond it."""
    labels: tuple[str, str] | None = None
    """Of the two axes, for a section of a solid."""

    @classmethod
    def of(cls, problem: Problem, drawn: Plane, box: Floats | None = None) -> "Frame":
        """`box` is the Cartesian box of a view."""
        plane, level = drawn
        bounds = np.array(problem.domain.bounds)
        grid_axes = problem.cell.matrix if problem.cell else np.eye(len(bounds))
        within = grid_axes[:, plane]
        directions, labels = _directions(within), None
        foot = np.zeros(len(bounds))
        if len(bounds) == 3:
            normal = 3 - sum(plane)
            level *= abs(level) > _ROUNDING * np.ptp(bounds[normal])
            foot = level * grid_axes[:, normal]
            labels = _labels(directions, plane, foot, level / np.ptp(bounds[normal]))
        matrix, offset = directions.T @ within, directions.T @ foot
        corners = np.array(list(product(*bounds[list(plane)]))) @ matrix.T + offset
        limits = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
        if problem.revolve is not None and limits[0, 0] <= np.ptp(limits, axis=1).max():
            limits[0, 0] = 0  # An axis that is further away would leave the shape too small.
        shown = limits
        if box is not None:
            corners = np.array(list(product(*box))) @ directions
            ends = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
            ends = np.clip(ends, limits[:, :1], limits[:, 1:])
            shown = ends if np.ptp(ends, axis=1).all() else limits  # A skew plane may miss it.
        return cls(matrix, offset, shown, shown != limits, labels)

    def padded(self, margin: float) -> Floats:
        """The limits, with room for the lines of the walls."""
        return np.asarray(self.limits + margin * np.array([-1, 1]) * ~self.is_cut)

    def __call__(self, points: Floats) -> Floats:
        """From (..., axes) points."""
        return np.asarray(points @ self.matrix.T + self.offset)

    @property
    def homogeneous(self) -> Floats:
        """The matrix of a plane's map, as Matplotlib takes it."""
        return np.vstack([np.column_stack([self.matrix, self.offset]), [0, 0, 1]])


def _directions(within: Floats) -> Floats:
    """Orthonormal columns with the span of these. They are Cartesian axes if they can be."""
    if (is_used := np.abs(within).max(axis=1) > _ROUNDING).sum() == within.shape[1]:
        return np.eye(len(within))[:, is_used]
    directions, triangle = np.linalg.qr(within)
    return np.asarray(directions * np.sign(np.diag(triangle)))


def _labels(
    directions: Floats, plane: tuple[int, ...], foot: Floats, share: float
) -> tuple[str, str]:
    """The plane passes through `foot`, which is this share of the third lattice vector."""
    first, second = (f"$a_{axis + 1}$" for axis in plane)
    horizontal, vertical = (
        f"${'xyz'[direction.argmax()]}$" if direction.max() > 1 - _ROUNDING else otherwise
        for direction, otherwise in zip(directions.T, (f"along {first}", ""), strict=True)
    )
    if (is_normal := ~directions.any(axis=1)).any():
        place = f"at ${'xyz'[is_normal.argmax()]}$ = {foot[is_normal][0] + 0.0:.4g}"
        return f"{horizontal}   ({place})", vertical
    place = f"plane of {first}, {second} at {share + 0.0:.3g} $a_{4 - sum(plane)}$"
    return f"{horizontal}\n({place})", vertical
