"""Cross-check a result against SLEPc's eigenvalues of the same matrix.

Nothing here feeds an answer: SLEPc only passes judgement on one.
"""

import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from parshift.errors import InputError
from parshift.selection import Selection
from parshift.verify.claim import Claim
from parshift.verify.comparison import compare
from parshift.verify.window import Crowded

if TYPE_CHECKING:
    from parshift.discretization.pencil import Pencil

_DEFAULT_RESIDUAL = 1e-6
_DEFAULT_ACCURACY = 1e-9


@dataclass(frozen=True)
class Agreement:
    """`findings` says what disagrees, and `warnings` what could not be checked.

    A pair that SLEPc has no counterpart for counts as a relative difference of 1.
    """

    agrees: bool
    max_relative_difference: float
    findings: list[str]
    warnings: list[str]


def require_slepc() -> None:
    try:
        importlib.import_module("slepc4py.SLEPc")
    except (ImportError, ValueError) as error:  # The latter if built for another PETSc.
        raise InputError(
            f"the cross-check needs slepc4py ({error}); on Debian install python3-slepc4py-real, "
            "elsewhere `pip install slepc4py` in the release that matches petsc4py"
        ) from error


def cross_check(
    pencil: "Pencil",
    selection: Selection,
    values: ArrayLike,
    indices: ArrayLike,
    multiplicities: ArrayLike,
    tol: float | None,
) -> Agreement:
    """Judge a result that was computed to the residual `tol`. Collective.

    An index of 0 claims nothing. Raises ConvergenceError if SLEPc itself finds no answer.
    """
    require_slepc()
    from parshift.verify.slepc.matrix import slepc_pencil
    from parshift.verify.slepc.solve import reference_window

    # A looser residual than the default promises no more than itself for the eigenvalue.
    accuracy = _DEFAULT_ACCURACY if tol is None or tol <= _DEFAULT_RESIDUAL else tol
    claim = Claim(
        selection,
        np.asarray(values, dtype=np.float64),
        np.asarray(indices, dtype=np.int64),
        np.asarray(multiplicities, dtype=np.int64),
        accuracy,
    )
    if flaw := claim.flaw():
        return Agreement(False, 1.0, [flaw], [])
    with slepc_pencil(pencil) as form:
        claim = claim.within(form.lower_bound, form.upper_bound)
        try:
            window, warnings = reference_window(pencil, form, claim)
        except Crowded as crowd:
            return Agreement(False, 1.0, [str(crowd)], [])
    difference, findings = compare(claim, window)
    return Agreement(not findings, difference, findings, warnings)
