"""Shapely geometries and NumPy masks as domains."""

import numpy as np
import pytest
import shapely

import parshift

pytestmark = pytest.mark.collective

LSHAPE = 9.6397238440219  # Trefethen and Betcke, Computed eigenmodes of planar regions.


@pytest.mark.parametrize(
    ("domain", "box"),
    [
        (shapely.box(-1, -1, 1, 1) - shapely.box(0, 0, 1, 1), None),
        (np.array([[True, True], [True, False]]), [(-1, 1), (-1, 1)]),
    ],
)
def test_the_l_shape_and_its_file(domain, box, shared_tmp):
    parshift.solve(domain, box=box, lowest=1, accuracy=1e-6).save(shared_tmp / "l.h5")
    spectrum = parshift.load(shared_tmp / "l.h5")
    assert spectrum.eigenvalues == pytest.approx([LSHAPE], rel=1e-6)
    assert (spectrum.evaluate(0, [(0.5, -0.5), (0.5, 0.5)]) > 0).tolist() == [True, False]


def test_several_polygons():
    squares = shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(2, 0, 4, 2)])
    values = parshift.solve(squares, lowest=5, accuracy=1e-6).eigenvalues
    assert values / np.pi**2 == pytest.approx([0.5, 1.25, 1.25, 2, 2], rel=1e-6)


@pytest.mark.parametrize(
    ("domain", "keywords", "message"),
    [
        (shapely.LineString([(0, 0), (1, 1)]), {}, "only polygons have area"),
        (shapely.Polygon(), {}, "no polygon"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), {}, "crosses itself"),
        (shapely.box(0, 0, 1, 1), {"box": "0:1,0:1"}, "its own size"),
        (np.array([(0, 0), (1, 0), (0, 1)]), {}, "list of vertices"),
        (np.zeros((4, 4), dtype=bool), {}, "no pixel is inside"),
        (np.ones(4, dtype=bool), {}, "2D or 3D"),
        (np.ma.masked_less(np.eye(3), 1), {}, "masked entries"),
    ],
)
def test_what_is_refused(domain, keywords, message):
    with pytest.raises(parshift.InputError, match=message):
        parshift.solve(domain, **keywords)
