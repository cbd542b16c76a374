"""`@frozen` against the standard decorator that it stands for."""

import pickle
from dataclasses import FrozenInstanceError, dataclass, field, replace
from functools import cached_property

import pytest

from parshift.frozen import frozen


@frozen
class Ours:
    x: int
    y: tuple = field(default=(), repr=False)

    @cached_property
    def double(self):
        return 2 * self.x


@dataclass(frozen=True)
class Standard:
    x: int
    y: tuple = field(default=(), repr=False)

    @cached_property
    def double(self):
        return 2 * self.x


@pytest.mark.parametrize("kind", [Ours, Standard])
def test_both_behave_alike(kind):
    one = kind(1)
    assert (one.double, repr(one), hash(one)) == (2, f"{kind.__name__}(x=1)", hash((1, ())))
    assert one == kind(1, ()) == pickle.loads(pickle.dumps(one)) != replace(one, y=(2,))
    assert one != (1, ()) and Ours(1) != Standard(1)
    for name in ("x", "y", "other"):
        with pytest.raises(FrozenInstanceError):
            setattr(one, name, 2)
    with pytest.raises(FrozenInstanceError):
        del one.x


def test_without_eq_an_instance_equals_only_itself():
    @frozen(eq=False)
    class Holder:
        items: list

    one = Holder([])
    assert len({one, one, Holder([])}) == 2
