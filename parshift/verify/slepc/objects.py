"""Lifetimes of PETSc objects and options. An ExitStack ends them, alike on every rank."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc
from slepc4py import SLEPc

PREFIX = "check_"
"""Keeps options that steer parshift's own solvers away from their judge."""


def owned(stack: ExitStack, petsc_object: Any) -> Any:
    stack.callback(petsc_object.destroy)
    return petsc_object


def set_defaults(stack: ExitStack, options: Mapping[str, object]) -> None:
    """Set the prefixed options that the user has not."""
    database = PETSc.Options(PREFIX)
    for name, value in options.items():
        if not database.hasName(name):
            database.setValue(name, value)
            stack.callback(database.delValue, name)


def symmetric_eps(stack: ExitStack, matrix: PETSc.Mat, mass: PETSc.Mat | None) -> SLEPc.EPS:
    eps = owned(stack, SLEPc.EPS().create(matrix.comm))
    eps.setOptionsPrefix(PREFIX)
    eps.setOperators(matrix, mass)
    kinds = SLEPc.EPS.ProblemType
    eps.setProblemType(kinds.HEP if mass is None else kinds.GHEP)
    return eps
