import struct

import numpy as np
import pytest
from geometry.sampling import assert_same, dense, eigenvalue_rounding, lowest, sampled
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.special import jn_zeros

from parshift.errors import InputError
from parshift.geometry.grids import lattice_for
from parshift.geometry.raster import Pixels, Raster
from parshift.geometry.records import from_record, to_record
from parshift.readers.parse import parse_domain
from parshift.readers.picture_file import decode

ELL = np.zeros((8, 10), dtype=bool)
ELL[1:7, 2:5] = ELL[4:7, 2:8] = True  # as a picture shows it, the top right quarter is missing


def saved(folder, content, box=None, invert=False, **options):
    is_picture = isinstance(content, Image.Image)
    path = folder / ("shape.PNG" if is_picture else "shape.npy")
    content.save(path, **options) if is_picture else np.save(path, content)
    return parse_domain(str(path), box, invert)


def painted(inside, outside, dtype=np.uint8):
    return Image.fromarray(np.array([outside, inside], dtype=dtype)[ELL.astype(int)])


@pytest.mark.parametrize(
    ("picture", "options", "inside"),
    [
        (Image.fromarray(ELL), {}, "white"),
        (painted(0, 255), {}, "black"),
        (painted(1, 0), {}, "#010101"),
        (painted(300, 60000, np.uint16), {}, "grey level 300"),
        (painted(300, 60000, np.uint16), {"transparency": 60000}, "opaque"),
        (painted((255, 0, 0), (0, 130, 0)), {}, "#ff0000"),
        (painted((255, 255, 0), (255, 255, 255)).quantize(2), {}, "#ffff00"),
        (painted((0, 0, 0, 255), (0, 0, 0, 0)), {}, "opaque"),
        (painted((0, 255), (255, 255)), {}, "black"),
        (painted(1, 0).convert("P"), {"transparency": 0}, "opaque"),
    ],
)
@pytest.mark.parametrize("grid", [13, 18])
def test_every_kind_of_picture_is_upright(tmp_path, picture, options, inside, grid):
    domain = saved(tmp_path, picture, **options)
    assert f"({inside} is inside" in domain.description
    np.testing.assert_allclose(domain.bounds, [(0.2, 0.8), (0.1, 0.7)])
    assert_same(sampled(domain, grid), sampled("lshape", grid))


@pytest.mark.parametrize(("size", "offset"), [(1, 0), (1e-6, 0), (1, 1e6)])
@pytest.mark.parametrize("grid", [9, 12])
def test_voxels_give_fichera_anywhere(tmp_path, size, offset, grid):
    mask = np.ones((2, 2, 2), dtype=int)
    mask[1, 1, 1] = 0
    domain = saved(tmp_path, np.pad(mask, 1), [(offset, offset + size)] * 3)
    assert_same(sampled(from_record(to_record(domain)), grid), sampled("fichera", grid), 1e-8)


def test_invert_and_one_colour(tmp_path):
    assert saved(tmp_path, painted(0, 255), invert=True).bounds == ((0, 1), (0, 0.8))
    for level in (0, 255):
        plain = saved(tmp_path, Image.new("L", (6, 3), level))
        assert_same(sampled(plain, 12), sampled("box:1,0.5", 12))
    with pytest.raises(InputError, match="no pixel is inside"):
        saved(tmp_path, Image.new("L", (6, 3)), invert=True)


@pytest.mark.parametrize("grid", [11, 14])
def test_walls_of_one_pixel_separate(tmp_path, grid):
    straight = np.ones((101, 101), dtype=bool)
    straight[:, 50] = False
    for mask in (straight, ~np.eye(100, dtype=bool)):
        domain = saved(tmp_path, mask)
        first, second = lowest(domain, grid, 2)
        assert second - first <= eigenvalue_rounding(domain, grid)


def test_soft_edges_lie_between_pixels(tmp_path):
    x = (np.arange(40) + 0.5) / 16 - 1.25
    levels = np.clip(0.5 + 4 * (1 - np.hypot(x, x[:, None])), 0, 1)
    disk = saved(tmp_path, Image.fromarray(np.rint(255 * levels).astype(np.uint8)), "0:2.5,0:2.5")
    assert lowest(disk, 60)[0] == pytest.approx(jn_zeros(0, 1)[0] ** 2, rel=1e-3)
    assert disk.landmarks().detail == pytest.approx(1 / 16)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 999), st.sampled_from([2, 3]), st.booleans(), st.integers(5, 14))
def test_patches_agree_with_the_whole(seed, dim, soft, grid):
    random = np.random.default_rng(seed)
    levels = random.random((12,) * dim) ** 0.4
    domain = Raster(Pixels.of(levels if soft else levels > 0.5), ((0, 1),) * dim)
    lattice = lattice_for(domain, grid)
    ends = [sorted(random.choice(count + 1, 2, replace=False)) for count in lattice.shape]
    inside, fractions = dense(domain, lattice)
    cut = tuple(slice(*pair) for pair in reversed(ends))
    patch = tuple(range(*pair) for pair in ends)
    assert_same(dense(domain, lattice, patch), (inside[cut], fractions[(..., *cut)]), 0)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((3, 3)), "no pixel is inside"),
        (np.ones(4), "2D or 3D"),
        (np.full((3, 3), np.nan), "NaN"),
        (np.arange(16).reshape(4, 4), "not clear which"),
        (np.arange(8.0).reshape(4, 2), "list of vertices"),
        (np.array([[None]]), "array of numbers"),
    ],
)
def test_unclear_arrays_are_refused(tmp_path, array, cause):
    with pytest.raises(InputError, match=cause):
        saved(tmp_path, array)


def test_bad_pictures_are_refused(tmp_path):
    with pytest.raises(InputError, match="2D, but the box is 3D"):
        saved(tmp_path, painted(0, 255), "0:1,0:1,0:1")
    path = tmp_path / "shape.PNG"
    good = path.read_bytes()
    huge = good[:16] + struct.pack(">II", 10**5, 10**5)
    for data, cause in ((good[:-25], "damaged"), (huge, "over the limit"), (b"", "not a PNG")):
        path.write_bytes(data)
        with pytest.raises(InputError, match=cause):
            parse_domain(str(path))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.tif", {}),
        ("a.tif", {"compression": "tiff_lzw"}),
        ("a.png", {}),
        ("a.jpg", {"quality": 95}),
    ],
)
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_picture_is_turned_as_its_tag_says(tmp_path, name, options, orientation):
    upright = np.full((16, 24), 255, np.uint8)
    upright[:8, :8] = 0
    # The TIFF specification says at which sides the first row and the first column lie.
    rows, columns = [(1, 1), (1, -1), (-1, -1), (-1, 1)][(orientation - 1) % 4]
    stored = upright[::rows, ::columns].T if orientation > 4 else upright[::rows, ::columns]
    tags = Image.Exif()
    tags[0x0112] = orientation
    Image.fromarray(stored.copy()).save(tmp_path / name, exif=tags, **options)
    assert np.array_equal(decode(str(tmp_path / name)).colours[::-1, :, 0] > 127, upright > 127)
