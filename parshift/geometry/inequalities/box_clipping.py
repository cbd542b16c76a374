"""The faces of a box that cut off the set of a condition."""

from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.expressions.vocabulary import AXES
from parshift.geometry.domain import Bounds
from parshift.geometry.inequalities.conditions import Condition

_POINTS_PER_SIDE = {1: 1, 2: 2047, 3: 127}
_JUST_BEYOND = 1e-7
_FAR = 1e3


def cutting_faces(condition: Condition, box: Bounds, may_leave: bool) -> Iterator[str]:
    """Faces that the set passes, to end further out. One without end needs the box as its wall.

    Unless the condition `may_leave` the box, all that shows is a cap in the middle of a face.
    """
    dim, count = len(box), _POINTS_PER_SIDE[len(box)]
    centres, sizes = np.mean(box, axis=1), np.ptp(box, axis=1)
    offsets = (np.arange(count) + 0.5) / count - 0.5

    def holds(axis: int, position: float, spread: float = 1.0) -> Mask:
        axes: list[Floats] = [centres[at] + spread * sizes[at] * offsets for at in range(dim)]
        axes[axis] = np.array([position])
        points = list(np.meshgrid(*axes, indexing="ij"))
        with np.errstate(all="ignore"):
            values = [np.broadcast_to(each(points), points[0].shape) for each in condition.levels]
            return condition.holds(values).squeeze(axis)

    for axis, ends in enumerate(box):
        for face, outward in zip(ends, (-sizes[axis], sizes[axis]), strict=True):
            if may_leave:
                nudge = np.sign(outward) * max(
                    _JUST_BEYOND * sizes[axis], 8 * np.spacing(abs(face))
                )
                passes = (holds(axis, face - nudge) & holds(axis, face + nudge)).any()
                far = (holds(axis, face + _FAR * outward, _FAR**power) for power in range(4))
                cuts = passes and not any(plane.any() for plane in far)
            else:
                reached = holds(axis, face)
                cuts = 1 < reached.sum() == reached[(slice(1, -1),) * (dim - 1)].sum()
            if cuts:
                yield f"{AXES[axis]} = {face:.12g}"
