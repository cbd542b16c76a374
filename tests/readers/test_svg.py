"""SVG files as outlines: their curves stay exact, and what is unclear is refused with its place."""

import math
import re

import numpy as np
import pytest
from geometry.sampling import assert_same, sampled
from hypothesis import given, settings
from hypothesis import strategies as st
from readers.svg_files import svg
from scipy.special import jn_zeros

import parshift
from parshift.errors import InputError
from parshift.geometry.records import from_record, to_record
from parshift.readers.parse import parse_domain

STADIUM = '<path d="M-1-1h2a1 1 0 0 1 0 2H-1A1 1 0 0 1 -1 -1z"/>'


def measures(path):
    return parse_domain(path).boundary().measures()


STADIUMS = {
    "path": lambda f: svg(f, STADIUM),
    "utf-16": lambda f: svg(f, STADIUM, "", "utf-16", '<?xml version="1.0" encoding="UTF-16"?>'),
    "rect": lambda f: svg(f, '<rect x="-2" y="-1" width="4" height="2" rx="1"/>'),
    "turned": lambda f: svg(
        f,
        '<g transform="rotate(90) scale(.5)"><rect x="-2" y="-4" width="4" height="8" ry="2"/></g>',
    ),
    "extras": lambda f: svg(
        f,
        '<rect x="-5" y="-5" width="100%" height="100%" fill="white"/><text>R = 1</text>'
        '<marker><path d="M0 0l1 1"/></marker><circle class="off" r="3"/>'
        f'<symbol id="s" overflow="visible">{STADIUM}</symbol>'
        '<use xlink:href="#s"/><use href="#s" fill="red"/>'
        '<image href="elsewhere.png"/><style>.off{display:none}</style>',
        top='<!DOCTYPE svg SYSTEM "svg11.dtd" [<!ENTITY ns "name">]>',
    ),
}


@pytest.mark.parametrize("name", STADIUMS)
def test_a_stadium_however_it_is_drawn(tmp_path, name):
    domain = from_record(to_record(parse_domain(STADIUMS[name](tmp_path))))
    assert domain.boundary().measures() == pytest.approx((4 + math.pi, 4 + math.tau), rel=1e-13)
    for grid in (21, 32):
        assert_same(sampled(domain, grid), sampled("stadium", grid), 1e-10)


def test_ellipses_splines_and_beziers_are_exact(tmp_path):
    sheared = '<circle r="1" transform="skewX(40) scale(2 1)"/>'
    assert measures(svg(tmp_path, sheared))[0] == pytest.approx(math.tau, rel=1e-13)
    # Archimedes: a parabolic segment has two thirds of its triangle's area.
    assert measures(svg(tmp_path, '<path d="M0 0Q1 3 2 0z"/>'))[0] == pytest.approx(2, rel=1e-14)


@settings(max_examples=8)
@given(st.floats(0, 360), st.floats(0.2, 5), st.floats(-1e3, 1e3), st.sampled_from([-1, 1]))
def test_a_washer_keeps_its_area_wherever_it_is_put(tmp_path_factory, angle, size, offset, flip):
    place = f"translate({offset},1) rotate({angle}) scale({size},{flip * size})"
    body = f'<g transform="{place}"><circle r=".5"/>{STADIUM}<circle r=".25"/></g>'
    domain = parse_domain(svg(tmp_path_factory.mktemp("washer"), body))
    assert "(2 parts, 1 hole)" in domain.description
    area = size**2 * (4 + math.pi * (1 - 1 / 4 + 1 / 16))
    assert domain.boundary().measures()[0] == pytest.approx(area, rel=1e-10)


UNIT = '<symbol id="s" viewBox="1 1 1 1" {}><rect x="1" y="1" width="100%" height="1"/></symbol>'


@pytest.mark.parametrize(
    ("body", "bounds"),
    [
        (UNIT.format("") + '<use href="#s" x="5" width="20" height="30"/>', [5, 25, 75, 95]),
        (
            UNIT.format('preserveAspectRatio="none"') + '<use href="#s" width="10%" height="30"/>',
            [0, 20, 70, 100],
        ),
        (UNIT.format("") + '<use href="#s" transform="scale(0.5)"/>', [25, 75, 50, 100]),
        (
            '<svg x="10" width="40" height="20"><rect width="50%" height="5"/></svg>',
            [10, 30, 95, 100],
        ),
        (
            '<circle cx="50%" cy="50%" r="20%"/>',
            np.array([-1, 1, -1, 1]) * 1000**0.5 + [100, 100, 50, 50],
        ),
    ],
)
def test_symbols_and_percentages_follow_their_viewport(tmp_path, body, bounds):
    domain = parse_domain(svg(tmp_path, body, 'viewBox="0 0 200 100"'))
    assert np.ravel(domain.bounds) == pytest.approx(bounds)


SQUARE = '<rect x="-4" y="-4" width="8" height="8"/>'
HOLE = '<circle id="c" class="k" r="1" fill="white"/>'


@pytest.mark.parametrize(
    "body",
    [
        f'<rect x="-5" y="-5" width="100%" height="100%" fill="#FFF" stroke="#fff"/>{SQUARE}',
        f'<path d="M-9-9H9V9H-9z" fill="rgb(255 255 255)"/><circle r="4.5" fill="#fff"/>{SQUARE}',
        f'{SQUARE}<g opacity="0%"><g opacity="1">{HOLE}</g></g><rect/><circle/><ellipse/>',
        f"<style>.a > g .k {{display: none}}</style>{SQUARE}<g class='a'><g>{HOLE}</g></g>",
        f"<style>.k {{display: none !important}} #c {{display: inline}}</style>{SQUARE}{HOLE}",
        f"<style>@media screen {{[r] {{fill: var(--no, none)}}}}</style>{SQUARE}{HOLE}",
        f'{SQUARE}<g visibility="hidden">{HOLE}</g><g transform="scale(0)">{HOLE}</g>',
        f'<switch><g systemLanguage="fr"/><g requiredExtensions="x"/>{SQUARE}{HOLE}</switch>',
        f'{SQUARE}<svg width="1" height="1"><circle cx="3" r="0.5" fill="white"/></svg>',
        f'<clipPath id="k"><rect x="-4" y="-4" width="9" height="8"/></clipPath>'
        f'<g clip-path="url(#k)">{SQUARE}</g>',
        '<path d="M-4-4H4M4-4V4M4 4H-4M-4 4V-4" fill="none" stroke="red" stroke-width=".01"/>',
        '<path d="M-4.-4.L4.-4. 4e0,.4E1-4+4Z"/>',
        '<g transform="translateY(4)"><rect width="4" height="4" transform-origin="4px top" '
        'style="transform: scale(200%) rotate(.25turn)"/></g>',
    ],
)
def test_what_a_viewer_hides_is_no_part_of_the_shape(tmp_path, body):
    domain = parse_domain(svg(tmp_path, body))
    assert domain.boundary().measures() == pytest.approx((64, 32), rel=1e-14)
    assert np.ravel(domain.bounds) == pytest.approx([-4, 4, -4, 4])
    assert not domain.doubts


def test_an_id_outranks_a_later_class(tmp_path):
    body = f"<style>#c {{display: inline}} .k {{display: none}}</style>{SQUARE}{HOLE}"
    assert measures(svg(tmp_path, body))[0] == pytest.approx(64 - math.pi, rel=1e-14)


def test_a_clip_changes_nothing_that_it_does_not_cut(tmp_path):
    body = (
        '<clipPath id="a"><rect x="-1e6" y="-1e6" width="2e6" height="2e6"/></clipPath>'
        f'<g clip-path="url(#a)"/><g clip-path="url(#a)">{SQUARE}{HOLE}</g>'
    )
    for drawing in (None, "filled"):
        area, _ = parse_domain(svg(tmp_path, body), drawing=drawing).boundary().measures()
        assert area == pytest.approx(64 - math.pi, rel=1e-9)


def test_the_short_side_of_a_slot_is_not_taken_for_rounding(tmp_path):
    slot = '<path d="M0 0H3V.0005H0z" fill="light-dark(rgb(255, 255, 255), black)"/>'
    assert measures(svg(tmp_path, SQUARE + slot))[0] == pytest.approx(64 - 0.0015, rel=1e-13)


def test_a_smooth_segment_mirrors_only_a_curve_of_its_degree(tmp_path):
    """Two thirds of a corner's triangle lie within its parabola. The rest is straight."""
    for data in ("M0 0Q3 0 3 3S0 3 0 3z", "M0 0C2 0 3 1 3 3T0 3z"):
        assert measures(svg(tmp_path, f'<path d="{data}"/>'))[0] == pytest.approx(7.5, rel=1e-14)


@pytest.mark.parametrize(
    ("body", "area", "warning"),
    [
        (f'{SQUARE}<circle r="1"/>', 64 - math.pi, "taken as a hole, though it is painted"),
        ('<path d="M-4-4h8v8h-8zM0 0h1v1h-1z"/>', 63, "taken as a hole, though it is painted"),
        (f'{SQUARE}<rect x="6" width="20" height="20"/>', 64, "beside the page was left out"),
        ('<rect width="8" height="8"/>', 64, "the page or a clip cuts it off"),
        ('<rect x="9" width="8" height="8"/>', 64, "lies beside its page"),
        (SQUARE.replace("/>", ' fill="white"/>'), 64, "all of it is white"),
        (f'{SQUARE}<circle cx="4.5" r=".2" fill="white"/>', 64, "white on white"),
        (f'<rect x="-5" y="-5" width="10" height="10"/>{HOLE}', 100 - math.pi, "fills the page"),
        ('<circle r="2" fill="none" stroke="red"/>', 4 * math.pi, "stroke of circle .* is 1 wide"),
        ('<path d="M0 0h1v1H0zM1.001 0h1v1h-1z"/>', 2, "apart .* only by rounding"),
        ('<path d="M.001 0H4V4H0V0h.002z" fill="none" stroke="red"/>', 16, "spurs"),
        (f'<g fill="white" stroke="red">{HOLE}{SQUARE}</g>', 64 - math.pi, "hidden behind"),
        (f"<style>svg {{circle {{fill: red}}}}</style>{SQUARE}", 64, "nested styles"),
        (f'<g fill="none" stroke="red">{SQUARE}</g>{HOLE}', 64, "white on white"),
        (
            f'<g fill="none" stroke="red">{SQUARE}<circle r="1" stroke-dasharray="1"/></g>',
            64 - math.pi,
            "frame or guides",
        ),
        (f"{SQUARE}<text>A</text>", 64, "without text"),
        (f'<g filter="url(#blur)">{SQUARE}</g>', 64, "without filters"),
        (f'<g clip-path="circle()">{SQUARE}</g>', 64, "without the clip-path"),
        (f'<style>@import "other.css";</style>{SQUARE}', 64, "@import"),
        (f'<pattern id="p"/><g fill="url(#p)">{SQUARE}</g>', 64, "patterns"),
    ],
)
def test_a_picture_that_shows_otherwise_is_warned_of(tmp_path, body, area, warning):
    domain = parse_domain(svg(tmp_path, body))
    assert domain.boundary().measures()[0] == pytest.approx(area, rel=1e-13)
    assert re.search(warning, " ".join(domain.doubts))


def test_layers_are_chosen_by_id_or_label(tmp_path):
    hidden = f'<g id="b" visibility="hidden">{HOLE}</g>'
    body = f'<g id="a" inkscape:label="Rim" display="none">{SQUARE}</g>{hidden}'
    path = svg(tmp_path, f'{body}<path d="M0 0L9 9" stroke="red"/>')
    assert parse_domain(path, layer=("Rim",)).boundary().measures()[0] == 64
    both = parse_domain(path, layer=("a", "b"))
    assert both.boundary().measures()[0] == pytest.approx(64 - math.pi, rel=1e-14)
    with pytest.raises(InputError, match="no group or layer 'rim'; it has 'Rim', 'b'"):
        parse_domain(path, layer=("rim",))


def test_an_svg_is_upright(tmp_path):
    ell = svg(tmp_path, '<polygon points="-1,-1 0,-1 0,0 1,0 1,1 -1,1"/>')
    assert_same(sampled(parse_domain(ell), 12), sampled("lshape", 12))


@pytest.mark.collective
def test_accuracy_is_that_of_the_curves(shared_tmp):
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        svg(shared_tmp, '<path d="M1 2a2 2 0 0 0 4 0z" fill="none" stroke="black"/>')
    result = parshift.solve(shared_tmp / "shape.SVG", lowest=2, accuracy=1e-10)
    exact = np.array([jn_zeros(1, 1)[0], jn_zeros(2, 1)[0]]) ** 2 / 4
    assert (abs(result.eigenvalues - exact) <= result.errors).all()
    result.save(shared_tmp / "result.h5")
    assert str(parshift.load(shared_tmp / "result.h5")) == str(result)


def test_a_control_point_on_an_end_is_no_obstacle(tmp_path):
    """The curve x = t², y = t³ has no speed at the origin. It is also y = x^1.5."""
    path = svg(tmp_path, '<path d="M0 0C0 0 1 0 3 3V5H0z" transform="scale(1,-1)"/>')
    result = parshift.solve(path, lowest=1, accuracy=1e-8)
    same = parshift.refine("y > 3 * (x / 3)^1.5", box="0:3,0:5", lowest=1, grids=[41, 81, 161])
    assert abs(result.eigenvalues[0] - same.eigenvalues[0]) <= same.errors[0] < 1e-3


def test_rounded_ends_are_joined(tmp_path):
    overshot = svg(tmp_path, '<path d="M0 0h1v1q-1 0-.99999-1.00001z"/>')
    assert len(parse_domain(overshot).boundary().junctions().angles) <= 4


BOMB = "".join(f'<g id="a{k + 1}">' + f'<use href="#a{k}"/>' * 10 + "</g>" for k in range(9))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ('<path id="rim" d="M1 2L3 2Q3 4 1 3"/>', r"the path 'rim' is open.* at \(1, 2\)"),
        ('<circle r="1"/><circle r="1" cx="1"/>', r"loops cross or touch at \(0.49|0.5"),
        ('<circle r="2"/><circle r="1" cx=".6" cy=".8"/>', "loops cross or touch"),
        ('<path d="M0 0L1 1V0L0 1z"/>', "crosses itself"),
        ('<circle r="1,5"/><circle r="3"/>', "circle number 1 has r='1,5'"),
        ('<path d="M0 0L1 0L1 1L2z"/>', "too few numbers"),
        ('<path d="M0 0L1 0C1 1 2 2"/>', "too few numbers"),
        ('<path d="M0 0L1 0L1 1 X 0 1z"/>', "not valid"),
        ('<use href="other.svg#a"/>', "never opened"),
        ('<g id="a"><use href="#a"/></g>', "refer to themselves"),
        (f'<defs><circle id="a0" r="1"/>{BOMB}</defs>', "than the limit"),
        ("<g>" * 200 + "</g>" * 200, "nested more than"),
        ("<text>Ω</text>", "no visible lines"),
        ('<circle r="2"/><path d="M3 0l1 1V0" fill="red"/>', "is open"),
        ('<circle r="1" transform="scale(2)" transform-box="fill-box"/>', "transform-box"),
        ('<clipPath id="a" clip-path="url(#a)"/>', "refer to themselves"),
        ("<g>", "not well-formed"),
    ],
    ids=lambda text: text[:30],
)
def test_an_unclear_line_drawing_is_refused(tmp_path, body, cause):
    with pytest.raises(InputError, match=cause):
        parse_domain(svg(tmp_path, body, 'fill="none" stroke="black"'))


def test_entities_are_neither_fetched_nor_nested(tmp_path):
    (tmp_path / "more.xml").write_text('<circle r="1"/>')
    outside = f'<!DOCTYPE svg [<!ENTITY b SYSTEM "{tmp_path}/more.xml">]>'
    nested = '<!DOCTYPE svg [<!ENTITY a "x"><!ENTITY b "&a;&a;">]>'
    for top, cause in ((outside, "undefined entity"), (nested, "entities are nested")):
        with pytest.raises(InputError, match=cause):
            parse_domain(svg(tmp_path, "&b;", top=top))


@pytest.mark.parametrize(
    ("name", "advice"), [("a.STEP", r"\.stl"), ("a.msh", "its boundary"), ("a.dwg", r"\.dxf")]
)
def test_other_files_are_told_what_to_export(name, advice):
    with pytest.raises(InputError, match=advice):
        parse_domain(name)


def test_a_circle_drawn_with_one_arc_keeps_its_area(tmp_path):
    body = '<path d="M2,1 a1,1 0 1 0 0.0001,0 z"/><g id="text_1"><path d="M2,2h.1v.1z"/></g>'
    assert measures(svg(tmp_path, body))[0] == pytest.approx(math.pi, rel=1e-10)
