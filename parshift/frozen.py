"""`@frozen` is `@dataclass(frozen=True)`, but defines a class in a third of the time.

The standard decorator compiles six methods from text for each class. For the seventy classes that a
small solve loads, that took a tenth of the process. Here only `__init__` is compiled.
"""

from collections.abc import Callable
from dataclasses import FrozenInstanceError, dataclass, field, fields
from functools import partial
from typing import Any, TypeVar, dataclass_transform, overload

T = TypeVar("T")


@overload
def frozen(cls: type[T], /) -> type[T]: ...
@overload
def frozen(*, eq: bool) -> Callable[[type[T]], type[T]]: ...
@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: Any = None, /, *, eq: bool = True) -> Any:
    """Without `eq`, instances compare by identity, as those that hold arrays must."""
    if cls is None:
        return partial(frozen, eq=eq)
    cls.__doc__ = cls.__doc__ or cls.__name__  # Otherwise it is made from the signature.
    cls = dataclass(cls, repr=False, eq=False)
    methods: dict[str, Any] = {"__setattr__": _set_once, "__delattr__": _refuse, "__repr__": _text}
    if eq:
        names = [each.name for each in fields(cls)]

        def key(self: object) -> tuple[object, ...]:
            return tuple([getattr(self, name) for name in names])

        methods["__hash__"] = lambda self: hash(key(self))
        methods["__eq__"] = lambda self, other: (
            key(self) == key(other) if type(other) is type(self) else NotImplemented
        )
    for name in methods.keys() - vars(cls).keys():
        setattr(cls, name, methods[name])
    return cls


def _set_once(self: Any, name: str, value: object) -> None:
    """`__init__` gives each field its one value."""
    if name in self.__dict__ or name not in self.__dataclass_fields__:
        _refuse(self, name)
    self.__dict__[name] = value


def _refuse(self: object, name: str) -> None:
    raise FrozenInstanceError(f"cannot change {name!r} of a {type(self).__name__}")


def _text(self: Any) -> str:
    shown = (f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"
