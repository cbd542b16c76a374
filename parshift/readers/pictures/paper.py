"""Even out the paper of a scan or a photograph, whose shading and noise would pass for ink."""

import numpy as np

from parshift.arrays import Floats
from parshift.readers.pictures.decoding import Picture

_SAMPLES, _REFITS = 200, 4
"""Along each side of the subsample to which the shading is fitted, and how often it is."""
_NOISE_WIDTHS = 5
"""A pixel within this many standard deviations of the fitted shading is paper."""
_MOST_NOISE, _LEAST_PAPER = 0.04, 0.98
"""Of white, and of the picture's edge. With more noise, or less paper, the fit is not believed."""
_SHARP = 0.15
"""Of the greatest contrast: the least step between two pixels. A smooth field has none."""


def on_even_paper(picture: Picture) -> Picture:
    """The picture itself, unless its edge is a noisy or shaded sheet with sharp marks on it."""
    colours, white = picture.colours, picture.white
    step = max(max(colours.shape[:2]) // _SAMPLES, 1)
    y, x = (np.linspace(-1, 1, count, dtype=np.float32) for count in colours.shape[:2])
    sample = colours[::step, ::step].astype(np.float32)
    is_edge = np.pad(
        np.zeros(np.maximum(np.subtract(sample.shape[:2], 2), 0), bool), 1, constant_values=True
    )
    if min(sample.shape[:2]) < 20 or (sample[is_edge] == sample[0, 0]).all(axis=1).mean() > 0.5:
        return picture
    terms = np.stack(np.broadcast_arrays(*_quadratics(x[::step], y[::step])), axis=-1)
    is_paper = is_edge
    for _ in range(_REFITS):
        weights = np.linalg.lstsq(terms[is_paper], sample[is_paper], rcond=None)[0]
        misfit = np.abs(sample - terms @ weights).max(axis=-1)
        noise = max(1.5 * float(np.median(misfit[is_paper])), 0.5)
        is_paper = misfit <= _NOISE_WIDTHS * noise
    if noise > _MOST_NOISE * white or is_paper[is_edge].mean() < _LEAST_PAPER:
        return picture
    marks = colours.astype(np.float32)
    for term, weight in zip(_quadratics(x, y), weights, strict=True):
        marks -= term[..., None] * weight
    contrast = np.abs(marks).max(axis=-1)
    is_sharp = np.abs(np.diff(contrast)).max() > _SHARP * contrast.max()
    if not is_sharp or contrast.max() < 2 * _NOISE_WIDTHS * noise:
        return picture
    paper, shading = np.rint(np.median(sample[is_paper], axis=0)), colours - marks
    # Dark ink reflects little of the light, and so takes little of the shading.
    even = colours + (paper - shading) * np.minimum(colours / np.maximum(shading, 1), 1)
    even[contrast <= _NOISE_WIDTHS * noise] = paper
    even = np.clip(np.rint(even), 0, white)
    return picture._replace(colours=even.astype(colours.dtype))


def _quadratics(x: Floats, y: Floats) -> list[Floats]:
    across, up = x[None, :], y[:, None]
    return [across**0, across, up, across**2, across * up, up**2]
