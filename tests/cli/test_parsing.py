import inspect
import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

import parshift
from parshift import InputError
from parshift.cli.commands import COMMANDS
from parshift.cli.parsing import parse


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        ("square --shift -1e3", "shift", "-1e3"),
        ("square --shift=-pi", "shift", "-pi"),
        ("square --between -5 1", "between", ["-5", "1"]),
        ("square --between=-5 -e", "between", ["-5", "-e"]),
        ("a.dxf --layer cut --layer=-1,2", "layer", ["cut", "-1,2"]),
        ("x<y --box -2:2,-1:1", "box", "-2:2,-1:1"),
        ("-1<=x<y --box=-2:2,-1:1", "domain", "-1<=x<y"),
        ("--grid 9 square -o -out=1.h5", "output", "-out=1.h5"),
    ],
)
def test_values_may_begin_with_a_dash(words, name, value):
    assert getattr(parse(["solve", *words.split()]).flags, name) == value


@given(st.floats(allow_nan=False), st.booleans())
def test_any_number_reaches_its_flag(number, joined):
    words = [f"--shift={number!r}"] if joined else ["--shift", repr(number)]
    assert float(parse(["solve", "square", *words]).flags.shift) == number


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "give a command"),
        ("slove square", "did you mean solve"),
        ("solve", "DOMAIN"),
        ("solve square --low 3", "unknown flag --low; did you mean --lowest"),
        ("solve square -lowest 3", "did you mean --lowest"),
        ("solve square -k 3", "did you mean --lowest"),
        ("solve square --output a.h5", "did you mean -o"),
        ("iterate square --digits 8", "--digits; --help lists the flags"),
        ("solve square --digits 8", "did you mean --accuracy"),
        ("refine square --digits 8", "did you mean --accuracy"),
        ("solve square -n 2", "the ranks go first"),
        ("solve -n 2 square", "the ranks go first"),
        ("help slove", "did you mean solve"),
        ("solve square --grid", "--grid: expected one argument"),
        ("solve square --between 1 --json", "expected 2 arguments"),
        ("solve square -ksp_view", "PETSc options go after --"),
        ("solve square -- --json", "flags go before --"),
        ("solve square -- ksp_view", "not a PETSc option"),
        ("show a.h5 -- -log_view", "no PETSc options"),
    ],
)
def test_mistakes_are_named(words, cause):
    with pytest.raises(InputError, match=cause):
        parse(words.split())


@pytest.mark.parametrize("name", COMMANDS)
def test_help_ends_with_an_example_that_parses(name):
    program, *words = shlex.split(parse([name, "--help"]).splitlines()[-1])
    assert (program, words[0]) == ("parshift", name)
    assert parse(words).command is COMMANDS[name]
    assert name in parse(["--help"])


@pytest.mark.parametrize("name", ["solve", "iterate", "decompose", "refine", "sweep"])
def test_every_flag_but_those_of_output_is_a_keyword(name):
    """Flags are passed on by name, so one without a keyword would be ignored."""
    output = {"json", "quiet", "output", "overwrite", "plot", "view", "modes", "kind", "prints"}
    output |= {"section", "matrices", "levels"}
    keywords = inspect.signature(getattr(parshift, name)).parameters
    assert vars(parse([name, "square"]).flags).keys() - keywords.keys() == output
