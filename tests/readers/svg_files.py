"""Small SVG files for the tests."""

HEAD = (
    '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" '
    'xmlns:inkscape="http://www.inkscape.org/namespaces/inkscape" {}>'
)
PAGE = 'width="40mm" height="40mm" viewBox="-5 -5 10 10"'


def svg(folder, body, page=PAGE, encoding="utf-8", top=""):
    path = folder / "shape.SVG"
    path.write_bytes(f"{top}{HEAD.format(page)}\r\n{body}</svg>".encode(encoding))
    return str(path)
