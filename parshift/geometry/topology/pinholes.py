"""The size of a domain's smallest hole, which may be far below what any grid shows."""

import math

import numpy as np

from parshift.geometry.domain import Domain
from parshift.geometry.masks.raster import Raster
from parshift.geometry.surfaces.surface import Surface

_MOST_PIXELS = 1 << 25


def smallest_hole(domain: Domain) -> float:
    """Landmarks err on the small side for masks and surfaces, which would raise false alarms."""
    if isinstance(domain, Raster):
        return _in_mask(domain)
    # By Euler's formula this is one shell with no bore.
    if isinstance(domain, Surface) and 2 * len(domain.vertices) - len(domain.faces) == 4:
        return math.inf
    return domain.landmarks().hole


def _in_mask(mask: Raster) -> float:
    from scipy import ndimage

    shape = mask.pixels.shape
    if math.prod(shape) > _MOST_PIXELS:
        return math.inf
    levels = mask.pixels.take([np.arange(count) for count in shape])
    outside = np.pad(levels <= mask.pixels.full / 2, 1, constant_values=True)
    labels, _ = ndimage.label(outside, np.ones((3,) * outside.ndim))
    # The first label is that of the surroundings.
    extents = [[each.stop - each.start for each in box] for box in ndimage.find_objects(labels)[1:]]
    pixel = np.ptp(mask.frame, axis=1)[::-1] / shape
    return float((np.reshape(extents, (-1, len(shape))) * pixel).max(axis=1).min(initial=math.inf))
