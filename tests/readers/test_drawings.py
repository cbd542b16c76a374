"""Pictures as people draw them: each is read as the region that it shows."""

import io

import numpy as np
import pytest
from geometry.sampling import lowest
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image, ImageDraw, ImageFilter
from scipy.special import jn_zeros

import parshift
from parshift.errors import InputError
from parshift.geometry.grids import lattice_for
from parshift.readers.parse import parse_domain

SIDE, BOX = 240, "0:4,0:4"
DISK = [29, 29, 210, 210]  # Pillow includes both ends, so the radius is 91 pixels.
HOLE = [90, 90, 149, 149]
CLEAR = (0, 0, 0, 0)


def drawn(*steps, paper="white", soft=False):
    """Each step is a method of ImageDraw, its place in pixels, and its keywords."""
    scale = 4 if soft else 1
    picture = Image.new("RGBA", (SIDE * scale,) * 2, paper)
    for method, place, keywords in steps:
        scaled = [scale * at + (scale - 1) * (k > 1) for k, at in enumerate(place)]
        width = {"width": scale * keywords["width"]} if "width" in keywords else {}
        getattr(ImageDraw.Draw(picture), method)(scaled, **keywords | width)
    return picture.resize((SIDE, SIDE), Image.BOX)


def disk(place=DISK, **keywords):
    return "ellipse", place, keywords


def frame(inset=0, **keywords):
    return "rectangle", [inset, inset, SIDE - 1 - inset, SIDE - 1 - inset], keywords


def plotted(radius, axes=False, transparent=False, **style):
    figure = Figure(figsize=(3, 3), dpi=SIDE / 3)
    inset = 0.12 * axes
    panel = figure.add_axes((inset, inset, 1 - 2 * inset, 1 - 2 * inset))
    panel.add_patch(Circle((2, 2), radius, **style))
    panel.set(xlim=(4 * inset, 4 - 4 * inset), ylim=(4 * inset, 4 - 4 * inset))
    panel.axis("on" if axes else "off")
    figure.savefig(stream := io.BytesIO(), format="png", transparent=transparent)
    return Image.open(stream)


def read(folder, picture, name="shape.png", invert=False, drawing=None, **saving):
    (picture if name.endswith("png") else picture.convert("RGB")).save(folder / name, **saving)
    return parse_domain(str(folder / name), BOX, invert, drawing)


def area(domain):
    """In pixels."""
    lattice = lattice_for(domain, 301)
    nodes = np.count_nonzero(domain.sample(lattice, lattice.whole).inside)
    return nodes * lattice.cell_volume * (SIDE / 4) ** 2


def assert_disk(domain, radius, pixels=0.6):
    np.testing.assert_allclose(np.ptp(domain.bounds, axis=1) * SIDE / 8, radius, atol=pixels + 0.3)
    assert np.sqrt(area(domain) / np.pi) == pytest.approx(radius, abs=pixels)


def rounded_corners(picture):
    mask = drawn(
        ("rounded_rectangle", [0, 0, SIDE - 1, SIDE - 1], {"radius": 12, "fill": "white"}),
        paper="black",
    )
    picture.putalpha(mask.convert("L"))
    return picture


BLACK = disk(fill="black")
PICTURES = {
    "pale fill": (lambda soft: drawn(disk(fill="#eeeeee"), soft=soft), 91, None),
    "dark edge": (
        lambda soft: drawn(disk(fill="lightblue", outline="black", width=2), soft=soft),
        90,
        None,
    ),
    "thick edge": (
        lambda soft: drawn(disk(fill="#dddddd", outline="navy", width=6), soft=soft),
        88,
        None,
    ),
    "on black": (
        lambda soft: drawn(
            disk(fill="#404040", outline="white", width=2), paper="black", soft=soft
        ),
        90,
        None,
    ),
    "translucent": (
        lambda soft: drawn(
            disk(fill=(0, 0, 255, 70), outline="black", width=2), paper=CLEAR, soft=soft
        ),
        90,
        None,
    ),
    "line": (
        lambda soft: drawn(disk(outline="black", width=1), soft=soft),
        90.5,
        "--drawing filled",
    ),
    "thick line": (
        lambda soft: drawn(disk(outline="red", width=6), soft=soft),
        88,
        "--drawing filled",
    ),
    "chalk": (
        lambda soft: drawn(disk(outline="white", width=2), paper="black", soft=soft),
        90,
        "--drawing filled",
    ),
    "line on nothing": (
        lambda soft: drawn(disk(outline="black", width=2), paper=CLEAR, soft=soft),
        90,
        "--drawing filled",
    ),
    "frame": (
        lambda soft: drawn(BLACK, frame(outline="black", width=3), soft=soft),
        91,
        "--invert",
    ),
    "grey frame": (
        lambda soft: drawn(BLACK, frame(outline="silver", width=1), soft=soft),
        91,
        "--invert",
    ),
    "half a frame": (
        lambda soft: drawn(
            BLACK, ("rectangle", [-9, -9, 239, 239], {"outline": "black", "width": 2}), soft=soft
        ),
        91,
        "--invert",
    ),
    "inset frame": (
        lambda soft: drawn(BLACK, frame(9, outline="black", width=2), soft=soft),
        91,
        "--drawing outline",
    ),
    "framed line": (
        lambda soft: drawn(
            disk(outline="black", width=2), frame(outline="black", width=2), soft=soft
        ),
        90,
        "--invert",
    ),
    "screenshot": (lambda soft: rounded_corners(drawn(BLACK, soft=soft)), 91, None),
    "clear column": (
        lambda soft: drawn(BLACK, ("rectangle", [238, 0, 239, 239], {"fill": CLEAR}), soft=soft),
        91,
        None,
    ),
    "clear margin": (
        lambda soft: drawn(frame(15, fill="white"), BLACK, paper=CLEAR, soft=soft),
        91,
        None,
    ),
    "clear speck": (
        lambda soft: drawn(BLACK, disk([9, 9, 11, 11], fill=CLEAR), soft=soft),
        91,
        "transparent pixels",
    ),
    "underlined": (
        lambda soft: drawn(
            BLACK, ("line", [20, 225, 120, 225], {"fill": "black", "width": 1}), soft=soft
        ),
        91,
        "--drawing filled",
    ),
}


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("name", PICTURES)
def test_a_disk_however_it_is_drawn(tmp_path, name, soft):
    make, radius, other_reading = PICTURES[name]
    domain = read(tmp_path, make(soft))
    assert_disk(domain, radius)
    assert other_reading in " ".join(domain.doubts) if other_reading else not domain.doubts


@pytest.mark.parametrize(
    "style",
    [
        {"facecolor": "lightgrey", "edgecolor": "black", "linewidth": 0.5},
        {"facecolor": "C0", "edgecolor": "black", "alpha": 0.3, "transparent": True},
        {"fill": False, "linewidth": 0.6},
        {"facecolor": "C1", "axes": True, "radius": 1.2},
        {"fill": False, "axes": True, "radius": 1.2},
    ],
    ids=str,
)
def test_a_plotted_disk(tmp_path, style):
    style = dict(style)
    radius = style.pop("radius", 1.5)
    assert_disk(read(tmp_path, plotted(radius, **style)), 60 * radius)


@pytest.mark.parametrize("name", ["a.jpg", "a.JPEG", "a.tif", "a.tiff", "a.bmp"])
@pytest.mark.parametrize("picture", ["dark edge", "line", "frame"])
def test_other_formats_give_the_disk_s_eigenvalue(tmp_path, name, picture):
    make, radius, _ = PICTURES[picture]
    domain = read(tmp_path, make(True), name)
    assert lowest(domain, 40)[0] == pytest.approx((jn_zeros(0, 1)[0] * 60 / radius) ** 2, rel=0.015)


def test_a_blurred_edge_lies_at_the_half_level(tmp_path):
    for blur in (2, 6):
        assert_disk(read(tmp_path, drawn(BLACK).filter(ImageFilter.GaussianBlur(blur))), 91, 0.8)


def test_a_shaded_fill_ends_at_its_sharp_edge(tmp_path):
    y, x = np.mgrid[:SIDE, :SIDE] - 119.5
    grey = np.where(np.hypot(x, y) < 90, 100 + x, 255).astype(np.uint8)
    assert_disk(read(tmp_path, Image.fromarray(grey)), 90)


@pytest.mark.parametrize("fill", [None, "pink"])
def test_a_loop_within_a_loop_is_a_hole(tmp_path, fill):
    pen = {"outline": "black", "width": 2}
    domain = read(tmp_path, drawn(disk(fill=fill, **pen), disk(HOLE, fill="white", **pen)))
    assert area(domain) == pytest.approx(np.pi * (90**2 - 29**2), rel=0.01)


@pytest.mark.parametrize("fill", [None, "pink"])
def test_a_line_across_the_shape_is_a_wall(tmp_path, fill):
    wall = ("rectangle", [119, 30, 120, 209], {"fill": "black"})
    domain = read(tmp_path, drawn(disk(fill=fill, outline="black", width=2), wall))
    half_disk = (jn_zeros(1, 1)[0] / 1.5) ** 2
    assert lowest(domain, 40, 2) == pytest.approx([half_disk] * 2, rel=0.03)
    assert "wall" in " ".join(domain.doubts)


@pytest.mark.parametrize(("width", "default"), [(4, "outline"), (12, "filled")])
def test_a_thin_ring_says_how_to_get_its_other_reading(tmp_path, width, default):
    ring = drawn(disk(outline="black", width=width))
    areas = {"outline": (91 - width / 2) ** 2, "filled": 91**2 - (91 - width) ** 2}
    (other,) = set(areas) - {default}
    (doubt,) = read(tmp_path, ring).doubts
    assert f"give --drawing {other}" in doubt
    for drawing in (None, *areas):
        domain = read(tmp_path, ring, drawing=drawing)
        assert area(domain) == pytest.approx(np.pi * areas[drawing or default], rel=0.04)
        assert not (drawing and domain.doubts)


def test_the_other_reading_of_a_frame_is_the_plate(tmp_path):
    framed = drawn(BLACK, frame(outline="black", width=3))
    assert area(read(tmp_path, framed, invert=True)) == pytest.approx(
        234**2 - np.pi * 91**2, rel=0.02
    )
    inset = drawn(disk(HOLE, fill="black"), frame(9, outline="black", width=2))
    plate = read(tmp_path, inset, drawing="outline")
    assert area(plate) == pytest.approx(220**2 - np.pi * 30**2, rel=0.02)


def test_an_outline_with_a_gap_is_never_silent(tmp_path):
    picture = drawn(("arc", DISK, {"start": 0, "end": 350, "fill": "black", "width": 2}))
    assert "close its gap" in read(tmp_path, picture).doubts[0]
    with pytest.raises(InputError, match="no closed outline"):
        read(tmp_path, picture, drawing="outline")


def test_a_photograph_is_turned_upright_and_a_stack_is_refused(tmp_path):
    picture, tags = drawn(("rectangle", [20, 20, 219, 59], {"fill": "black"})), Image.Exif()
    tags[0x0112] = 6  # Its top is to be shown on the right.
    domain = read(tmp_path, picture, "a.jpg", exif=tags)
    np.testing.assert_allclose(domain.bounds, np.array([(180, 220), (20, 220)]) / 60, atol=0.01)
    with pytest.raises(InputError, match="several pages"):
        read(tmp_path, picture, "a.tif", save_all=True, append_images=[picture])


@pytest.mark.collective
def test_the_reading_reaches_the_user(shared_tmp):
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        drawn(disk(outline="black", width=2)).save(shared_tmp / "line.png")
    result = parshift.solve(shared_tmp / "line.png", box=BOX, grid=40, lowest=1)
    assert result.eigenvalues == pytest.approx((jn_zeros(0, 1) / 1.5) ** 2, rel=0.01)
    assert "what the lines enclose is inside" in str(result)
    assert "--drawing filled" in result.warnings[0]
    with pytest.raises(InputError, match="--drawing goes with a picture"):
        parshift.solve("disk", drawing="filled")


@pytest.mark.parametrize("fill", ["#1f77b4", "red", "orange"])
def test_a_bright_fill_ends_in_the_middle_of_its_black_edge(tmp_path, fill):
    domain = read(tmp_path, drawn(disk(fill=fill, outline="black", width=4), soft=True))
    assert_disk(domain, 89)
    assert not domain.doubts


@pytest.mark.parametrize(("slope", "ink"), [(3, 60), (20, 70), (20, 130)])
@pytest.mark.parametrize("inner", [0, 88])
def test_the_shading_and_noise_of_a_scan_are_no_ink(tmp_path, slope, ink, inner):
    y, x = np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2
    r = np.hypot(x, y)
    paper = 210 + slope * (x / 120 - (r / 150) ** 2)
    grey = np.where((inner <= r) & (r < 92), ink / 210, 1) * paper
    grey = grey + np.random.default_rng(0).normal(0, 3, r.shape)
    domain = read(tmp_path, Image.fromarray(grey.astype(np.uint8)), "scan.jpg", quality=85)
    assert_disk(domain, 90 if inner else 92, pixels=1)


@pytest.mark.parametrize(
    ("steps", "doubt"),
    [
        ([disk([35, 35, 216, 216], fill="#444"), disk(fill="lightblue")], "shadow"),
        ([disk(fill="blue"), ("rectangle", [120, 0, 120, SIDE], {"fill": "white"})], "grid"),
    ],
)
def test_a_shadow_and_grid_lines_get_a_warning(tmp_path, steps, doubt):
    assert doubt in " ".join(read(tmp_path, drawn(*steps)).doubts)
