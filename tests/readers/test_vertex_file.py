import pytest

from parshift.errors import InputError
from parshift.readers.parse import parse_domain

VERTICES = [[0, 0], [2.5, 0], [2.5, 1.25], [-0.5, 3]]


def table(row, top="", end="\n", decimal="."):
    lines = [row.format(n=n, x=f"{x:g}", y=f"{y:g}") for n, (x, y) in enumerate(VERTICES, 1)]
    return top + end.join(lines).replace(".", decimal) + end


def read(folder, content, name="shape.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return parse_domain(str(path)).rings[0].tolist()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end(tmp_path, encoding, end):
    for top in ("", "Länge,Höhe" + end):
        text = table("{x},{y}", top, end)
        assert read(tmp_path, text.encode(encoding), "a<1>.TXT") == VERTICES


@pytest.mark.parametrize(
    "text",
    [
        table("{x}, {y}"),
        table("  {x}   {y} "),
        table("{x}\t{y}", "x (mm)\ty (mm)\n"),
        table("{x};{y};", "sep=;\n", decimal=","),
        table("{x} {y}", decimal=","),
        table('"{x}","{y}"', decimal=","),
        table("({x}, {y}),"),
        table("{x}D+00 {y}e0"),
        table("{x},{y}").replace("-", "\N{MINUS SIGN}"),
        table("{x},{y} # corner {n}", "% note, 1, 2\n", end="\n\n,\n"),
        table("{x} {y}", "Floor plan 12 of 2024\n"),
        table("{x},{y}", "Scale,100\nx,y\nmm,mm\n"),
        table("{x} {y}", "4\n") + "END\n",
        table("{n},{x},{y}"),
        table("{n},{x},{y}", ",0,1\n"),
        table("{n},{x},{y}") + "1,0,0\n",
        table("{n} {x} {y} 0"),
        table("P{n},{x},{y},note"),
        table("{x},{y},0"),
        table("{y},{x}", "Y,X\n"),
        table("{y} {x}", "# y [m] x [m]\n"),
        table('"{n}" {y} {x}', '"y" "x"\n'),
        table("{n}{n},{x},{y},{n}", "id,POINT_X,POINT_Y,weight\n"),
        table("{x},{y}\n{x},{y}") + "0,0\n",
    ],
)
def test_a_table_as_people_write_it(tmp_path, text):
    assert read(tmp_path, text) == VERTICES


@pytest.mark.parametrize("number", ["1.250,5", "1,250.5", "1 250,5", "1'250.5"])
def test_thousands_separators_that_are_unambiguous(tmp_path, number):
    assert read(tmp_path, f"0;0\n{number};0\n0;1\n") == [[0, 0], [1250.5, 0], [0, 1]]


@pytest.mark.parametrize("slip", ["0,O", "abc,0", "about 0,0", "0,", "0;0", "#N/A,0", "1m,2m"])
@pytest.mark.parametrize("header", ["", "x,y\n"])
@pytest.mark.parametrize("place", [0, 2, 4])
def test_a_mistyped_row_is_never_skipped(tmp_path, slip, header, place):
    rows = table("{x},{y}").splitlines()
    rows.insert(place, slip)
    with pytest.raises(InputError, match=f"line {place + 1 + bool(header)}, '{slip}'"):
        read(tmp_path, header + "\n".join(rows))


@pytest.mark.parametrize(
    "content, cause",
    [
        ("", "no vertices"),
        ("x,y\n", "no row holds"),
        ("0,0\n1,1\n", "at least 3"),
        ("0,0\n1,0\nnan,1\n", "line 3: 'nan' is not a finite"),
        ("0;0\n1,500;0\n0;2,250\n", "decimals or thousands"),
        ("0;0\n1,5;0\n0;2.5\n", "use one throughout"),
        (table("{x},{y}", decimal=","), "semicolons"),
        (table("{x},{y},{n}"), "not clear which"),
        (table("{x},{y},{n}", "x,y,z\n"), "z column varies"),
        (table("{n},{x},{y}m"), "no row holds"),
        ("0,1\n0.0,0.0\n1.0,0.0\n1.0,2.0\n", "header or a vertex"),
        ("0,0\n1,1\n1,0\n0,1\n", "crosses itself"),
        (b"PK\x03\x04....", "save it as CSV"),
    ],
)
def test_an_unclear_file_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"shape.csv.*{cause}"):
        read(tmp_path, content)
