"""Tables that hold several loops, two surfaces of an airfoil, or words after their numbers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parshift.errors import InputError
from parshift.readers.parse import parse_domain

OUTER, HOLE = [(0, 0), (3, 0), (3, 3), (0, 3)], [(1, 2), (2, 2), (2, 1), (1, 1)]
BESIDE = [(4, 0), (6, 0), (6, 2), (4, 2)]


def read(folder, text):
    (folder / "shape.csv").write_text(text)
    return parse_domain(str(folder / "shape.csv"))


def area(domain):
    return domain.boundary().measures()[0]


def table(loops, row="{x},{y}", before="", between="", top="", closed=False):
    names = ["outer", "hole", "island"]
    return top + between.join(
        before.format(k=k, count=len(loop) + closed, name=names[k % 3])
        + "".join(
            row.format(x=x, y=y, k=k + 1, n=n, name=names[k % 3], letter="ABC"[k % 3]) + "\n"
            for n, (x, y) in enumerate(loop + loop[:closed])
        )
        for k, loop in enumerate(loops)
    )


SURE = [
    {"closed": True},
    {"closed": True, "between": "\n", "top": "x,y\n"},
    {"row": "{name},{x},{y}", "top": "ring,x,y\n"},
    {"row": "{x};{y};{name}"},
    {"row": "{k},{x},{y}", "top": "part_id,x,y\n"},
    {"between": "NaN,NaN\n"},
    {"row": "{x} {y}", "before": ">\n"},
    {"row": "{x} {y}", "before": "{count}\n"},
    {"before": "{name}\n"},
    {"before": "# loop {k}\n"},
    {"before": "Polygon {k}:\n"},
    {"before": "x,y\n"},
]
UNSURE = [
    {"between": "\n"},
    {"between": ",\n", "top": "x,y\n"},
    {"row": "{x},{y}\n", "between": "\n"},
    {"row": "{letter},{x},{y}"},
    {"row": "{k},{x},{y}"},
    {"row": "{x},{y},{k}"},
    {"row": "{n},{x},{y}"},
    {"row": "{k} {n} {x} {y}"},
]


@pytest.mark.parametrize("layout", SURE + UNSURE, ids=str)
def test_loops_are_holes_and_parts(tmp_path, layout):
    washer = read(tmp_path, table([OUTER, HOLE], **layout))
    assert (area(washer), washer.layout) == (8, "1 part, 1 hole")
    # Run together, these two loops are a valid C shape.
    assert bool(washer.doubts) == (layout in UNSURE)
    assert area(read(tmp_path, table([HOLE[::-1], BESIDE, OUTER], **layout))) == 12


@settings(max_examples=25)
@given(st.permutations([1, 2, 3, 4, 5]), st.lists(st.booleans(), min_size=5, max_size=5))
def test_nesting_ignores_order_and_direction(tmp_path_factory, sides, flips):
    loops = [
        [(-a, -a), (a, -a), (a, a), (-a, a)][:: 1 - 2 * flip]
        for a, flip in zip(sides, flips, strict=True)
    ]
    domain = read(tmp_path_factory.mktemp("loops"), table(loops, closed=True))
    assert area(domain) == 4 * (25 - 16 + 9 - 4 + 1)


def test_a_stray_empty_row_leaves_one_outline(tmp_path):
    angles = np.arange(12) * np.pi / 6
    ring = list(zip(np.cos(angles), np.sin(angles), strict=True))
    for cut, is_doubtful in ((1, False), (6, True)):
        domain = read(tmp_path, table([ring[:cut], ring[cut:]], between="\n"))
        assert (area(domain), bool(domain.doubts)) == (pytest.approx(3), is_doubtful)
    closed = read(tmp_path, table([ring[:6], ring[6:] + ring[:1]], between="\n"))
    assert (area(closed), closed.doubts) == (pytest.approx(3), ())


@pytest.mark.parametrize(
    "text",
    [
        table([OUTER, HOLE], "{name},{x},{y}").replace("outer", "Outer.", 1) + "Total,12,12\n",
        "a,0,0\n,3,0\n,3,3\n,0,3\nb,1,2\n,2,2\n,2,1\n,1,1\n",
        table([OUTER[:2], OUTER[2:], HOLE[:3], HOLE[3:]], between="\n"),
    ],
)
def test_untidy_labels_and_breaks_keep_the_hole(tmp_path, text):
    assert area(read(tmp_path, text)) == 8


UPPER, LOWER = [(0, 0), (0.25, 0.1), (0.5, 0.1), (1, 0)], [(0, 0), (0.5, -0.05), (1, 0)]


@pytest.mark.parametrize(
    "text",
    [
        table([UPPER, LOWER], "{x} {y}", top="WING\n 4. 3.\n\n", between="\n"),
        table([UPPER, LOWER], "{x} {y}", top="WING 12\n4 3\n"),
        table([UPPER, LOWER], between="\n"),
        table([UPPER, LOWER]),
        table([UPPER[::-1], LOWER], between="\n"),
        table([UPPER[::-1], LOWER[1:]], "{x} {y}") + "\nSmoothed twice; 2 points moved.\nThanks\n",
        table([UPPER[::-1], LOWER[1:]]) + "From the tunnel, March 1998\n",
    ],
)
def test_an_airfoil_in_any_layout(tmp_path, text):
    wing = read(tmp_path, text)
    assert (area(wing), len(wing.rings), wing.doubts) == (pytest.approx(0.0875), 1, ())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table([OUTER, [(2, 1), (5, 1), (5, 2)]], closed=True), r"loops cross or touch at \(3, "),
        (table([OUTER, HOLE[:2]], between="nan,nan\n"), "at least 3"),
        (table([OUTER]) + "Some remark\n" + table([HOLE]), "line 5"),
        (table([OUTER], top="theta,r\n"), "polar"),
        (table([OUTER], top="4\n") + "5\n" + table([HOLE]), "line 6"),
    ],
)
def test_unclear_loops_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3,3\n3,6\n6,6\n6,0\n0,0\n1,1\n3,3\n", 22.5),
        ("3,3\n3,6\n6,6\n6,0\n0,0\n0,3\n3,3\n", 27),
        ("0,0\n5,-3\n10,0\nNaN,NaN\n0,0.1\n5,3\n10,0.1\n", 15 + 14.5),
    ],
)
def test_other_shapes_are_not_taken_for_airfoils(tmp_path, text, expected):
    assert area(read(tmp_path, text)) == pytest.approx(expected)
