"""Named numbers in a problem's text.

A parameter is replaced by its value before the text is parsed. So it may stand wherever a number
may, and nothing further down knows of it.
"""

import inspect
import re
import reprlib
from collections.abc import Callable, Mapping
from typing import Any

from parshift.api.values import real
from parshift.errors import InputError
from parshift.expressions.tree import CONSTANTS, FUNCTIONS, VARIABLES
from parshift.expressions.wording import quoted
from parshift.geometry.domain import Domain
from parshift.geometry.named import SHAPES, shape_name
from parshift.readers.parse import names_a_file

_RESERVED = {*VARIABLES, *CONSTANTS, *FUNCTIONS, "π", "and", "or", "not", "all", "cell"}
_WORDS_ONLY = ("drawing", "layer", "periodic", "symmetry", "parameters")
"""The keywords whose text holds no number."""
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
"""An identifier. The look-behind excludes the exponent in 1e5 and in 1.e5."""


def assignments(flag: str, given: object, form: str) -> dict[str, Any]:
    """From a mapping, or from texts of the form NAME=..., with the names checked."""
    texts = [given] if isinstance(given, str) else given
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(texts, list | tuple) and all(isinstance(x, str) and "=" in x for x in texts):
        pairs = [(text.partition("=")[0].strip(), text.partition("=")[2]) for text in texts]
    else:
        raise InputError(f"{flag} takes {form}, or in Python a dict, not {reprlib.repr(given)}")
    names = [name for name, _ in pairs]
    for name in names:
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise InputError(f"{name!r} is no name for a parameter; use letters, digits and _")
        if name in _RESERVED:
            raise InputError(f"{name} already has a meaning; give the parameter another name")
        if names.count(name) > 1:
            raise InputError(f"the parameter {name} is given twice")
    return dict(pairs)


def make_parameters(given: object) -> dict[str, float]:
    pairs = {} if given is None else assignments("--set", given, "NAME=VALUE")
    return {name: real(f"the parameter {name}", value) for name, value in pairs.items()}


class Substitution:
    """Replaces parameters by their values, and records which of them were never used."""

    def __init__(self, parameters: Mapping[str, float]) -> None:
        self._parameters = parameters
        self.unused = list(parameters)

    @property
    def notes(self) -> list[str]:
        return [f"the parameter {name} stands nowhere in the problem" for name in self.unused]

    def in_keywords(self, described: Mapping[str, Any]) -> Any:
        return {
            name: value if name in _WORDS_ONLY else self.in_value(value)
            for name, value in described.items()
        }

    def in_value(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self.in_value(each) for each in value]
        if not isinstance(value, str) or value.lower().endswith(".npy"):
            return value
        return _NAME.sub(lambda found: self._text(found[0]), value)

    def in_domain(self, domain: Any) -> Any:
        if is_family(domain):
            return self._call_family(domain)
        if not isinstance(domain, str) or names_a_file(domain):
            return domain
        if shape_name(domain) not in SHAPES:
            return self.in_value(domain)
        name, colon, numbers = domain.partition(":")
        return name + colon + self.in_value(numbers)

    def _call_family(self, family: Callable[..., Any]) -> Any:
        """A function gets the parameters that it names. One of a single argument gets the first."""
        arguments = inspect.signature(family).parameters.values()
        required = [
            each.name
            for each in arguments
            if each.default is each.empty
            and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
        ]
        if self._parameters and len(required) == 1 and required[0] not in self._parameters:
            return family(self._value(next(iter(self._parameters))))
        if missing := [name for name in required if name not in self._parameters]:
            raise InputError(
                f"the domain's function takes {quoted(missing[0])}, which has no value"
            )
        takes_any = any(each.kind is each.VAR_KEYWORD for each in arguments)
        names = [each.name for each in arguments]
        return family(**{x: self._value(x) for x in self._parameters if takes_any or x in names})

    def _value(self, name: str) -> float:
        if name in self.unused:
            self.unused.remove(name)
        return self._parameters[name]

    def _text(self, name: str) -> str:
        if name not in self._parameters:
            return name
        number = repr(float(self._value(name))).removesuffix(".0")
        return f"({number})" if number.startswith("-") else number


def is_family(domain: object) -> bool:
    """Whether it is a function from parameters to a domain."""
    return callable(domain) and not isinstance(domain, Domain)


def unused_notes(domain: object, described: Mapping[str, Any]) -> list[str]:
    """One for each parameter that stands nowhere in the problem."""
    substitution = Substitution(make_parameters(described.get("parameters")))
    if is_family(domain):
        return []
    if substitution.unused:
        substitution.in_keywords(described)
        substitution.in_domain(domain)
    return substitution.notes
