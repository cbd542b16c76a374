"""What a picture shows, read back from its axes, and the spectra of boxes."""

import numpy as np
from matplotlib.figure import Figure


def panels(result, count=1, **options):
    axes = np.ravel(Figure().subplots(ncols=count))
    result.plot(axes, **options)
    return axes


def pixels(axes):
    """The place of each pixel that is shown, in the coordinates of the axes, and its value."""
    (image,) = axes.images
    values, (left, right, low, high) = image.get_array(), image.get_extent()
    rows, columns = np.nonzero(~np.ma.getmaskarray(values))
    shares = (np.column_stack([columns, rows]) + 0.5) / values.shape[::-1]
    points = (left, low) + shares * (right - left, high - low)
    return (image.get_transform() - axes.transData).transform(points), values.compressed()


def walls(axes):
    return {
        lines.get_label(): np.concatenate(lines.get_segments())
        for lines in axes.collections
        if not lines.get_label().startswith("_")
    }


def sums(*spectra):
    return sum(np.ix_(*spectra))


def string(length=1.0, stiffness=1.0, first=1):
    return stiffness * (np.pi / length * np.arange(first, 60 * length)) ** 2
