"""The manual's examples run, print what it says they print, and its links lead somewhere.

An indented block holds commands, a `python` fence a snippet, and a `text` fence the end of what the
last example printed. The examples of one page share a folder and their Python names.

The public docstrings are complete, and their examples run too.
"""

import doctest
import inspect
import re
import shlex
import sys
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import parshift
from parshift import InputError
from parshift.cli.commands import COMMANDS
from parshift.cli.job import run_job
from parshift.cli.parsing import parse

from launching import ROOT, launch

README = ROOT / "README.md"
TUTORIAL = ROOT / "docs" / "tutorial.md"
MANUAL = [README, *sorted((ROOT / "docs").glob("*.md"))]

NOT_RUN = {
    "installs": r"pip |conda |spack |module |export |python -m venv |\. ",
    "needs a cluster": r"sbatch |apptainer |scripts/with-slurm ",
    "measures, for minutes": r"scripts/(benchmark|calibrate)|.* -m benchmarks\.",
    "is this suite, or has tests of its own": r"scripts/(test|reproduce-paper)|\.ci/run",
}
SMALLER = {
    r"(--grid |grid=)\d{4,}": r"\g<1>65",
    r"(--lowest |lowest=)\d{3,}": r"\g<1>20",
    r"--grids [ \d]+": "--grids 33 49 65",
    r"--grid 257 (--lowest \d+ -o)": r"--grid 33 \1",
    r"(--lowest |lowest=)10(,? (--accuracy |accuracy=))1e-8": r"\g<1>2\g<2>1e-5",
    r"\.stl$": ".stl --grid 17",
}

_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$|(?<=\n\n)((?:    [^\n]*\n)+)", re.MULTILINE | re.DOTALL)
_PROGRAM = re.compile(r"(?:mpirun -n (\d+) )?(?:parshift|scripts/run(?: -n (\d+))?) (.*)")
_LONG_NUMBER = re.compile(r"\d+\.\d{8,}(?:e[-+]\d+)?")


def examples(text):
    """Pairs of a kind (command, python or text) and its source, in the page's order."""
    for language, fenced, indented in _BLOCK.findall(text):
        if fenced:
            yield language, fenced
        for line in map(str.strip, indented.replace("\\\n", "").splitlines()):
            is_formula = not line.isascii()
            if not is_formula and not re.match("|".join(NOT_RUN.values()), line):
                yield "command", line


def smaller(source):
    for pattern, replacement in SMALLER.items():
        source = re.sub(pattern, replacement, source)
    return source


def run_command(line, capfd, most_ranks=1):
    """What the command printed."""
    match = _PROGRAM.fullmatch(line)
    assert match, f"neither a parshift command nor listed in NOT_RUN: {line}"
    ranks = min(int(match[1] or match[2] or 1), most_ranks)
    words = shlex.split(match[3], comments=True)
    # PETSc's options and the redirection of --json last as long as the process.
    if ranks > 1 or {"--", "--json"} & set(words):
        done = launch([sys.executable, "-m", "parshift", *words], ranks=ranks)
        status, out, err = done.returncode, done.stdout, done.stderr
    else:
        capfd.readouterr()
        status = run_job(words)
        out, err = capfd.readouterr()
    assert status == 0, f"{line}\n{err}"
    for flag, name in pairwise(words):
        assert flag not in ("-o", "--plot") or Path(name).stat().st_size, line
    return out


def long_numbers(text):
    return [float(number) for number in _LONG_NUMBER.findall(text)]


def as_shown(text):
    """Each long number, to twice the solver's 1e-9, or to a last digit that rounds either way."""
    return [
        pytest.approx(float(number), rel=2e-9, abs=1.5 * 10.0 ** number.as_tuple().exponent)
        for number in map(Decimal, _LONG_NUMBER.findall(text))
    ]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in MANUAL if any(examples(page.read_text()))], ids=lambda page: page.name
)
@pytest.mark.slow
def test_examples_run_and_print_what_is_shown(page, folder, capfd):
    names, printed = {}, ""
    for kind, source in examples(page.read_text()):
        shrunk = source if page == TUTORIAL else smaller(source)
        if kind == "command":
            printed = run_command(shrunk, capfd, most_ranks=2 if page == README else 1)
        elif kind == "python":
            capfd.readouterr()
            exec(compile(shrunk, page.name, "exec"), names)
            printed = capfd.readouterr().out
        elif page == TUTORIAL:
            assert printed == source
            for ours, known in re.findall(r"([\d.]+) \w+, exactly ([\d.]+)", printed):
                assert ours == known
        else:
            shown = as_shown(source)
            assert kind == "text" and shown, f"nothing here can be checked:\n{source}"
            assert long_numbers(printed)[-len(shown) :] == shown


def test_the_readme_shows_known_eigenvalues():
    (solved,) = (
        long_numbers(source) for kind, source in examples(README.read_text()) if kind == "text"
    )
    # The L-shape's third and eighth modes are the unit square's first and second.
    assert [solved[2], solved[7]] == pytest.approx([2 * np.pi**2, 5 * np.pi**2], rel=1e-10)
    # Trefethen and Betcke, Computed eigenmodes of planar regions.
    assert solved[0] == pytest.approx(9.6397238440219, rel=1e-10)


@pytest.mark.slow
def test_the_example_of_every_help_runs(folder, capfd):
    for name in COMMANDS:
        example = parse([name, "--help"]).partition("example:")[2].strip()
        assert f"parshift {name}" in example
        run_command(smaller(example), capfd)


@pytest.mark.parametrize("name", ["solve", "iterate", "decompose", "refine"])
def test_help_names_every_kind_of_shape_file(name):
    with pytest.raises(InputError, match="known file kinds") as refusal:
        parshift.solve("shape.unknown")
    kinds = str(refusal.value).partition("kinds are ")[2].split(", ")
    assert ".csv" in kinds
    assert set(kinds) <= set(re.findall(r"\.\w+", parse([name, "--help"])))


def links(page):
    for target in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", _BLOCK.sub("", page.read_text())):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", _BLOCK.sub("", page.read_text()))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*MANUAL, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_links_every_page():
    assert set(MANUAL[1:]) <= {target for target, _ in links(README)}


RESULTS = [parshift.Spectrum, parshift.Iteration, parshift.Decomposition, parshift.Refinement]
RESULTS += [parshift.Sweep]
DOMAINS = [parshift.Polygon, parshift.Implicit]
FUNCTIONS = [
    *filter(inspect.isfunction, (getattr(parshift, name) for name in parshift.__all__)),
    *dict.fromkeys(
        method
        for kind in RESULTS
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_")
    ),
    parshift.Polygon.from_parts,
]


def qualified(public):
    return public.__qualname__


def sections(public):
    """The text under each heading of a numpydoc docstring."""
    _, *parts = re.split(r"(?m)^(\w+)\n-{3,}\n", inspect.getdoc(public))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(section):
    """The names of the entries that have an indented description."""
    entries = re.findall(r"(?m)^(\w+(?:, \w+)*)(?: : .*)?\n    \S", section)
    return [name for entry in entries for name in entry.split(", ")]


@pytest.mark.parametrize("public", [*FUNCTIONS, *DOMAINS], ids=qualified)
def test_parameters_results_and_errors_are_documented(public):
    signature, found = inspect.signature(public), sections(public)
    parameters = [name for name in signature.parameters if name != "self"]
    assert described(found.get("Parameters", "")) == parameters
    assert ("Returns" in found) == (signature.return_annotation is not None)
    if parameters:
        assert "InputError" in described(found["Raises"])


@pytest.mark.parametrize("kind", RESULTS, ids=qualified)
def test_attributes_are_documented(kind):
    members = {*kind.__dataclass_fields__, *dir(kind)}
    data = {name for name in members if name[0] != "_" and not callable(getattr(kind, name, None))}
    assert set(described(sections(kind)["Attributes"])) == data


@pytest.mark.parametrize("public", [*FUNCTIONS, *DOMAINS, *RESULTS], ids=qualified)
def test_docstring_examples_print_what_is_shown(public, folder):
    source, names = sections(public)["Examples"], {"np": np, "parshift": parshift}
    example = doctest.DocTestParser().get_doctest(source, names, qualified(public), None, 0)
    assert any(step.want for step in example.examples)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
