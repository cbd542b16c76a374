"""The region that an SVG paints, against closed forms and against the renderer resvg."""

import io
import math
import random

import numpy as np
import pytest
import resvg_py
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from readers.svg_files import svg
from scipy import ndimage
from scipy.special import jn_zeros

import parshift
from parshift.errors import InputError
from parshift.geometry.arcs import Enclosure
from parshift.readers.parse import parse_domain

LENS = 2 * math.pi / 3 - 3**0.5 / 2
"""The area common to two unit disks, each through the other's centre."""
DISK, OTHER = '<circle r="1"/>', '<circle cx=".6" cy=".8" r="1" {}/>'
WHITE = 'fill="white"'


@pytest.mark.parametrize(
    ("body", "area", "length"),
    [
        (DISK + OTHER.format(""), math.tau - LENS, 8 * math.pi / 3),
        (DISK + OTHER.format(WHITE), math.pi - LENS, math.tau),
        (f'<clipPath id="a">{DISK}</clipPath>' + OTHER.format('clip-path="url(#a)"'), LENS, None),
        (
            f'<mask id="a"><g {WHITE}>{DISK}</g></mask>' + OTHER.format('mask="url(#a)"'),
            LENS,
            4 * math.pi / 3,
        ),
        (f'<g opacity=".5">{DISK}{OTHER.format(WHITE)}</g>', math.pi - LENS, math.tau),
        (
            '<clipPath id="a" clipPathUnits="objectBoundingBox"><path d="M0 0h.5v1H0"/></clipPath>'
            '<g clip-path="url(#a)"><path d="M0 0h4v1H0" opacity="0"/><path d="M0 0h3v1H0"/></g>',
            2,
            6,
        ),
        ('<path d="M0 0H3V4"/>', 6, 12),
        ('<path d="M0 0L2 2V0L0 2z"/>', 2, 4 + 4 * 2**0.5),
        ('<path d="M0 0h1v2H0z" fill="red"/><path d="M1 0h3v2H1z" fill="blue"/>', 8, 12),
        ('<path d="M0 0h2v2H0zM1 1h2v2H1z" fill-rule="evenodd"/>', 6, 16),
        ('<path d="M.001 0H4V4H0V0h.002z"/>', 16, 16),
        (DISK + '<path d="M0 0L.6 .8A1 1 0 0 0 .8-.6z" fill="red"/>', math.pi, math.tau),
        ('<svg width="3" height="3"><circle r="2"/></svg>', math.pi, 4 + math.pi),
        ('<circle r="2"/>' + OTHER.format(WHITE), 3 * math.pi, 6 * math.pi),
    ],
)
def test_filled_shapes_that_are_no_outlines_are_read_as_painted(tmp_path, body, area, length):
    for drawing in (None, "filled"):
        domain = parse_domain(svg(tmp_path, body), drawing=drawing)
        assert domain.boundary().measures()[0] == pytest.approx(area, rel=1e-13)
        assert length is None or domain.boundary().measures()[1] == pytest.approx(length, rel=1e-13)
        assert ["painted region" in each for each in domain.doubts] == [True] * (not drawing)


@pytest.mark.parametrize(
    ("body", "area", "warning"),
    [
        ('<path d="M-4-4h8v8h-8zM0 0h1v1h-1z"/><circle r="2"/>', 64, None),
        ('<circle cx="5" r="2"/>', math.tau, "beyond the page was cut off"),
        ('<circle r="2" stroke="black" stroke-width=".01"/>', 4 * math.pi, "stroke"),
        # The cubic x = 6t − 12t² + 8t³, y = 6t(1 − t) has a cusp at t = 1/2.
        ('<path d="M0 0C2 2 0 2 2 0z"/>', 1.2, None),
    ],
)
def test_what_is_painted_can_be_asked_for(tmp_path, body, area, warning):
    domain = parse_domain(svg(tmp_path, body), drawing="filled")
    assert domain.boundary().measures()[0] == pytest.approx(area, rel=1e-13)
    assert [warning in each for each in domain.doubts] == [True] * bool(warning)


def test_a_gap_is_healed_only_at_the_level_of_rounding(tmp_path):
    halves = '<path d="M0 0H2Q3 1 2 2H0z"/><path d="M{0} 0H4V2H{0}Q3.001 1 {0} 0z"/>'
    joined = parse_domain(svg(tmp_path, halves.format(2.001)), drawing="filled")
    assert joined.boundary().measures() == pytest.approx((8, 12), rel=1e-13)
    assert "taken as rounding" in joined.doubts[0]
    assert "2 parts" in parse_domain(svg(tmp_path, halves.format(2.01)), drawing="filled").layout


def test_outlines_alone_can_be_asked_for_and_lines_are_not_filled(tmp_path):
    with pytest.raises(InputError, match="loops cross"):
        parse_domain(svg(tmp_path, DISK + OTHER.format("")), drawing="outline")
    with pytest.raises(InputError, match="nothing in it is filled"):
        parse_domain(svg(tmp_path, OTHER.format('fill="none" stroke="red"')), drawing="filled")


def test_a_painted_half_disk_has_its_exact_eigenvalues(tmp_path):
    body = f'<circle r="2"/><rect x="-3" width="6" height="3" transform="rotate(25)" {WHITE}/>'
    result = parshift.solve(svg(tmp_path, body), lowest=2, accuracy=1e-10)
    exact = np.array([jn_zeros(1, 1)[0], jn_zeros(2, 1)[0]]) ** 2 / 4
    assert (abs(result.eigenvalues - exact) <= result.errors).all()
    assert "painted region" in result.warnings[0]


def random_drawing(draw):
    """Whole numbers make shapes share sides, touch and meet at their vertices."""

    def n(low=0, high=10):
        return draw.choice([draw.randint(low, high), round(draw.uniform(low, high), 3)])

    def paint():
        return draw.choice(["black", "#c30", "teal", "white", "none", "currentColor"])

    def extras():
        choices = [
            f'fill="{paint()}"',
            f'style="fill: {paint()}"',
            f'class="{draw.choice("ab")}"',
            f'fill-rule="{draw.choice(["evenodd", "nonzero"])}"',
            f'opacity="{draw.choice([0, 1, 1])}"',
            'clip-path="url(#clip)"',
            f'transform="rotate({15 * n()} 5 5) translate({n(-1, 1)}) scale(1 {n(1, 2)})"',
        ]
        return " ".join(draw.sample(choices, draw.randint(0, 2)))

    def path_data():
        sizes = {"L": 2, "H": 1, "V": 1, "Q": 4, "T": 2, "C": 6, "S": 4}
        steps = [c + " ".join(str(n()) for _ in range(sizes[c])) for c in draw.sample([*sizes], 3)]
        arc = f"a{n(1, 5)} {n(1, 5)} {9 * n()} {draw.randint(0, 1)}1{n(1, 3)} {n(-3, 3)}"
        return f"M{n()} {n()}" + "".join(steps) + arc + draw.choice(["z", ""])

    def shape(more=""):
        corners = " ".join(str(n()) for _ in range(10))
        kinds = [
            f'rect x="{n()}" y="{n()}" width="{n(1, 6)}" height="{n(1, 6)}" rx="{n(0, 1)}"',
            f'circle cx="{n()}" cy="{n()}" r="{n(1, 4)}"',
            f'ellipse cx="{n()}" cy="{n()}" rx="{n(1, 4)}" ry="{10 * n(1, 3)}%"',
            f'polygon points="{corners}"',
            f'path d="{path_data()}"',
        ]
        return f"<{draw.choice(kinds)} {more}/>"

    def element(depth):
        kind = draw.choice(["shape", "shape", "group", "use"]) if depth else "shape"
        if kind == "group":
            return f"<g {extras()}>{element(depth - 1)}{element(depth - 1)}</g>"
        # resvg departs from the standard for a clip on the use itself, and percentages in a symbol.
        copy = f'<g {extras()}><use href="#symbol" x="{n(0, 5)}" width="{n(3, 9)}"/></g>'
        return copy if kind == "use" else shape(extras())

    page = draw.choice(["", '<rect width="100%" height="100%" fill="#fff"/>'])
    return (
        f"<style>g .a {{fill: {paint()}}} .b {{fill: {paint()}}} g > .b {{display: none}}</style>"
        f'<clipPath id="clip">{shape()}</clipPath><symbol id="symbol" viewBox="1 0 9 8">'
        f'<path d="{path_data()}"/></symbol>'
        f'{page}{"".join(element(2) for _ in range(3))}<circle cx="5" cy="5" r="1"/>'
    )


@settings(max_examples=12, deadline=None)
@given(st.integers(0, 10**6))
def test_the_region_is_what_a_renderer_paints(tmp_path_factory, seed):
    body, pixels = random_drawing(random.Random(seed)), 200
    path = svg(tmp_path_factory.mktemp("random"), body, 'viewBox="0 0 10 10"')
    png = resvg_py.svg_to_bytes(
        svg_path=path, background="white", width=pixels, skip_system_fonts=True
    )
    darkness = 255 - np.array(Image.open(io.BytesIO(bytes(png))).convert("RGB")).min(axis=2)
    centres = (np.arange(pixels) + 0.5) * 10 / pixels
    points = np.reshape(np.meshgrid(centres, 10 - centres), (2, -1))
    inside = Enclosure(parse_domain(path, drawing="filled").boundary())(points)
    differs = inside.reshape(pixels, pixels) != (darkness > 100)
    # The renderer blends the pixels that an edge crosses.
    assert not ndimage.binary_erosion(differs, np.ones((3, 3))).any()
    assert differs.mean() < 0.02
