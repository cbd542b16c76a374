# SHIM: call `parshift.linalg.factor.placement`, and delete this module.
from parshift.linalg.factor import placement
from parshift.linalg.pencil import Pencil

_MOST_GATHERED = 0  # SHIM: tests/conftest.py sets PARSHIFT_GATHER_BELOW


def worth_unpivoted(pencil: Pencil, prefix: str) -> bool:
    return placement(pencil, prefix).has_unpivoted
