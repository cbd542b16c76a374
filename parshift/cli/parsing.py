"""From the words of a command line to a command and its flags."""

import re
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

from parshift import __version__
from parshift.cli.commands import COMMANDS, Command
from parshift.errors import InputError
from parshift.expressions.wording import nearest_name

# argparse takes -1e3, -pi and -2:2 for flags. This prefix, which no real argument can hold,
# hides their dash from it.
_ESCAPE = "\0"
# What other programs call our flags, and what one command calls another's.
_SYNONYMS = {
    "--accuracy": ("digits", "precision", "tol", "rtol"),
    "--tol": ("tolerance", "rtol"),
    "--lowest": ("k", "nev", "num", "number", "first", "smallest"),
    "--shift": ("sigma", "target", "near"),
    "--grid": ("resolution", "nodes", "mesh"),
    "--plot": ("picture", "figure", "png"),
    "-o": ("out", "output", "save"),
}
_RANK_FLAGS = ("n", "np", "ranks")


class Invocation(NamedTuple):
    command: Command
    flags: Namespace
    petsc_options: list[str]


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message.replace(_ESCAPE, ""))


def parse(words: Sequence[str]) -> Invocation | str:
    """What to run, or the text that answers --help or --version."""
    if not words:
        raise InputError(f"give a command: {', '.join(COMMANDS)}; see parshift --help")
    name, *rest = words
    if name == "help" and rest:
        return parse([rest[0], "--help"])
    if name in ("-h", "--help", "help"):
        return _overview()
    if name == "--version":
        return f"parshift {__version__}"
    if name not in COMMANDS:
        near = _nearest(name, list(COMMANDS))
        hint = f"did you mean {near}?" if near else f"the commands are {', '.join(COMMANDS)}"
        raise InputError(f"unknown command {name!r}; {hint}")
    split = rest.index("--") if "--" in rest else len(rest)
    own, petsc_options = rest[:split], rest[split + 1 :]
    command = COMMANDS[name]
    parser = _parser(name, command)
    if "-h" in own or "--help" in own:
        return parser.format_help().rstrip()
    flags = _flags(parser, own)
    if petsc_options and not command.computes:
        raise InputError(f"{name} solves nothing, so it takes no PETSc options")
    _require_options(petsc_options)
    return Invocation(command, flags, petsc_options)


def _overview() -> str:
    commands = "\n".join(f"  {name:<10}{each.summary}" for name, each in COMMANDS.items())
    return (
        "usage: parshift COMMAND ... | --version\n\n"
        "Eigenpairs of the Laplacian on any bounded domain, alone or under mpirun.\n\n"
        f"commands (each has --help):\n{commands}\n\n"
        "example:\n  mpirun -n 2 parshift solve lshape --lowest 6"
    )


def _parser(name: str, command: Command) -> ArgumentParser:
    petsc = "PETSc options go last, after --, as in: -- -ksp_view -log_view\n\n"
    parser = _Parser(
        prog=f"parshift {name}",
        description=command.summary,
        epilog=f"{petsc if command.computes else ''}example:\n  {command.example}",
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(output=None, plot=None, kind=None, prints=True)
    parser.set_defaults(view=None, modes=None, section=None)
    parser.set_defaults(matrices=None, levels=None)
    command.add_flags(parser)
    return parser


def _flags(parser: ArgumentParser, words: Sequence[str]) -> Namespace:
    known = re.findall(r"\[(--?[a-z][\w-]*)", parser.format_usage())
    escaped = []
    for word in words:
        flag, equals, value = word.partition("=")
        if flag in known:
            escaped += [flag, _ESCAPE + value] if equals else [flag]
        elif re.match(r"--[a-zA-Z]", word):
            raise InputError(f"unknown flag {flag}{_flag_hint(flag, known)}")
        else:
            escaped.append(_ESCAPE + word)
    flags, extra = parser.parse_known_args(escaped)
    for name, values in vars(flags).items():
        # Python 3.13 lets a flag of several values swallow the next flag.
        if isinstance(values, list) and not all(value.startswith(_ESCAPE) for value in values):
            parser.error(f"argument --{name}: expected {len(values)} arguments")
    if extra:
        word = _unescaped(extra[0])
        parser.error(f"unexpected argument {word!r}{_stray_hint(word, flags, known)}")
    return Namespace(**{name: _unescaped(value) for name, value in vars(flags).items()})


def _unescaped(value: Any) -> Any:
    if isinstance(value, list):
        return [_unescaped(member) for member in value]
    return value.removeprefix(_ESCAPE) if isinstance(value, str) else value


def _require_options(words: Sequence[str]) -> None:
    """PETSc would silently drop a word that is neither an option nor an option's value."""
    may_be_value = False
    for word in words:
        is_option = re.match(r"-[a-zA-Z]", word) is not None
        if word.startswith("--") or not (is_option or may_be_value):
            raise InputError(f"{word!r} is not a PETSc option; parshift's own flags go before --")
        may_be_value = is_option


def _stray_hint(word: str, flags: Namespace, known: Sequence[str]) -> str:
    """Advice on an unexpected word. Of an unknown flag and its value, one may pass for DOMAIN."""
    for stray in (_unescaped(getattr(flags, "domain", "")), word):
        if re.match(r"-[a-z]+_", stray):
            return "; PETSc options go after --"
        if re.fullmatch(r"-[a-z]+", stray):
            return _flag_hint(stray, known)
    return ""


def _flag_hint(flag: str, known: Sequence[str]) -> str:
    name = flag.lstrip("-").lower()
    if name in _RANK_FLAGS:
        return "; the ranks go first, as in scripts/run -n 2 solve or mpirun -n 2 parshift solve"
    for ours, others in _SYNONYMS.items():
        if ours in known and name in others:
            return f"; did you mean {ours}?"
    # Without the dashes, which would make any two short flags look alike.
    by_name = {ours.lstrip("-"): ours for ours in known if ours.startswith("--")}
    near = _nearest(name, list(by_name))
    return f"; did you mean {by_name[near]}?" if near else "; --help lists the flags"


def _nearest(word: str, known: Sequence[str]) -> str | None:
    completed = next((name for name in known if name.startswith(word)), None)
    return completed or nearest_name(word, known)
