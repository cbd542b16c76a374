"""What a result with splines keeps for a later solve, and how much of it that solve can take.

    the two problems                        what is taken
    differ at all                           the modes, as starting vectors
    have one shape, in grid units           also the elements and their unknowns
    differ only in a field or in k          also the traced shape, and the coefficients' survey
    differ only in k, and have no field     also the matrices, by `splines/bloch.py`

A shape that is stretched along the axes stays the same in the units of a grid that is stretched
with it. Everything here is collective.
"""

import re
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.eigen.ritz import lowest_in_span
from parshift.expressions import Expression
from parshift.frozen import frozen
from parshift.geometry.grids import lattice_for, longest_side
from parshift.geometry.lattice import Lattice
from parshift.parallel import global_sum, together
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices
from parshift.results.spectrum import Spectrum
from parshift.splines.bloch import BlochPencils
from parshift.splines.nodes import Nodes
from parshift.splines.numbering import Numbering
from parshift.splines.scheme import Splines
from parshift.splines.spec import Region, SplineSpec, plain_mesh, trace
from parshift.splines.transfer import carry
from parshift.storage.checksums import digest
from parshift.storage.fields import HeldFields
from parshift.storage.layout import COEFFICIENTS, problem_tree
from parshift.studies.kept import Kept, stretched
from parshift.studies.request import FEW_PAIRS, SpectrumRequest

_MOST_VALUES = {True: 1 << 22, False: 1 << 18}
"""Of the kept vectors on a rank, by whether eigenfunctions were asked for. More are not kept."""
_MOST_ENTRIES = 1 << 22
"""Of a matrix on a rank, for which its terms in the Bloch vector are kept."""
_EARLIER_SOLVES = 2
"""How many solves before the last keep their modes. Rayleigh-Ritz in the span of three solves'
modes is at least as good as quadratic extrapolation in the parameter."""
_WAVE_QUANTILE = 0.999
"""The quantile of the local wave number that stands for its maximum. It is this high so that even
a small well counts."""
_ACCURACY_MARGIN, _SMALL_SPACE, _NEAR_ROUNDING = 4.0, 20_000, 1e-11
"""In a sequence of solves, a new space is made this much more accurate than was asked, so that the
next few can reuse it. With more unknowns, or at a tighter accuracy, that could exceed the limit of
effort or of rounding, and is not done."""
_NUMBERS = re.compile(r"[-+()\s]|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")


class Design(NamedTuple):
    """Facts about the solve for which a space was refined, and in which its bars were tested."""

    asked: tuple[float | None, int | None]
    """The accuracy and the order."""
    safety: float
    """The factor by which the residual indicator had to be multiplied."""
    spacing: tuple[float, ...]
    kh: Floats
    """As `wave_number_times_spacing` gives it."""


@frozen(eq=False)
class KeptSplines(Kept):
    spec: SplineSpec
    numbering: Numbering
    nodes: Nodes
    digest_without_gauge: str | None
    bloch_pencils: BlochPencils | None
    design: Design | None
    """None if the grid was given."""
    earlier: tuple[Floats, ...]
    """The vectors of the last few solves on these same unknowns."""

    @classmethod
    def of(
        cls,
        request: SpectrumRequest,
        disc: Splines,
        values: Floats,
        vectors: Floats,
        design: Design | None = None,
    ) -> "KeptSplines":
        """The vectors are scaled as files hold them."""
        before, earlier = getattr(request.start, "_kept", None), tuple[Floats, ...]()
        if isinstance(before, KeptSplines) and before._has_unknowns_of(disc):
            earlier = (before.vectors, *before.earlier)[:_EARLIER_SOLVES]
        return cls(
            **cls.members(request, disc, values, vectors),
            spec=disc.spec,
            numbering=disc.pencil.numbering,
            nodes=disc.pencil.nodes,
            digest_without_gauge=_digest_without_gauge(request.problem),
            bloch_pencils=disc.bloch_pencils,
            design=design,
            earlier=earlier,
        )

    @staticmethod
    def is_small_enough(request: SpectrumRequest, disc: Discretization, pairs: int) -> bool:
        most = _MOST_VALUES[request.eigenfunctions] * disc.comm.size
        is_few = 0 < pairs <= FEW_PAIRS and request.problem.revolve != "all"
        return is_few and disc.pencil.size * pairs <= most

    def at_nodes(self, spectrum: Spectrum, cells: int) -> Floats | None:
        """The elements are at hand, and need not be cut again."""
        problem, comm, stored = self.problem, spectrum._comm, spectrum._fields.get(COEFFICIENTS)
        if problem.walls.symmetry or not isinstance(stored, HeldFields):
            return None
        dim, coefficients = problem.domain.dim, self.numbering.coefficients(stored.columns, comm)
        values = np.zeros((*[cells + 1] * dim, stored.count), stored.dtype)
        with together(comm):
            nodes = self.nodes.on(lattice_for(problem.domain, [cells + 1] * dim))
            own, points = nodes.values(coefficients), nodes.lattice.points(nodes.indices)
            if problem.is_complex:
                own = (
                    own
                    * (problem.gauge.phases(points) * problem.flux_lines.phases(points))[:, None]
                )
            values[tuple(nodes.indices)] = own
        return np.moveaxis(global_sum(comm, values[(slice(1, -1),) * dim]), -1, 0)

    def _on_same_unknowns(self, disc: Discretization) -> Floats:
        # The lowest Ritz vectors approximate the selection only if that starts at the lowest mode.
        if not (self.earlier and isinstance(self.selection, Indices) and self.selection.first == 1):
            return super()._on_same_unknowns(disc)
        basis = np.hstack([self.vectors, *self.earlier]) / disc.storage_scale
        if np.iscomplexobj(basis) and disc.pencil.parts == 1:
            basis = np.hstack([basis.real, basis.imag])
        return lowest_in_span(disc.pencil, basis.astype(disc.pencil.dtype), len(self.values))

    def _has_unknowns_of(self, disc: Discretization) -> bool:
        assert isinstance(disc, Splines)
        return disc.pencil.space is self.numbering.space

    def _transferred(self, disc: Discretization) -> Floats:
        assert isinstance(disc, Splines)
        boxes = self.problem.domain.bounds, disc.problem.domain.bounds
        lattice = stretched(self.spec.mesh.lattice, *boxes)
        return carry(self.numbering, self.vectors, disc.pencil, lattice)


class SplineStart:
    """Decides which parts of a kept record are valid for a new problem."""

    def __init__(self, kept: KeptSplines, problem: Problem, comm: MPI.Comm) -> None:
        self.kept, self._problem, self._comm = kept, problem, comm
        before = kept.digest_without_gauge
        self._differs_only_in_gauge = before is not None and before == _digest_without_gauge(
            problem
        )
        self.differs_only_in_bloch = (
            self._differs_only_in_gauge and problem.magnetic == kept.problem.magnetic
        )
        if self._differs_only_in_gauge:
            # Sampling the coefficients is slow, and reads neither the uniform field nor k.
            vars(problem)["survey"] = kept.problem.survey

    @classmethod
    def of(cls, request: SpectrumRequest, comm: MPI.Comm) -> "SplineStart | None":
        kept = KeptSplines.of_start(request, comm)
        return cls(kept, request.problem, comm) if kept else None

    @cached_property
    def shape(self) -> Region:
        return (
            self.kept.spec.shape
            if self._differs_only_in_gauge
            else trace(self._problem, self._comm)
        )

    @cached_property
    def spec(self) -> SplineSpec | None:
        """The kept space, if its elements are also those of this problem."""
        old, problem = self.kept.spec, self._problem
        if self._differs_only_in_gauge:
            return old
        if problem.domain.dim == 3 or _structure(problem) != _structure(self.kept.problem):
            return None
        return old.on(self.shape, lattice_for(problem.domain, list(old.mesh.lattice.shape)))

    def accuracy_margin(self, accuracy: float) -> float:
        """The factor by which a new space should beat the accuracy, so that it lasts some steps."""
        is_cheap = self.kept.numbering.offsets[-1] < _SMALL_SPACE and accuracy > _NEAR_ROUNDING
        return _ACCURACY_MARGIN if is_cheap and self._problem.domain.dim < 3 and self.spec else 1.0

    def splines(self) -> Splines:
        """The new problem on the kept space. `spec` must not be None."""
        kept, problem, spec, comm = self.kept, self._problem, self.spec, self._comm
        assert spec is not None
        entries = kept.numbering.offsets[-1] * (2 * spec.degree + 1) ** spec.mesh.dim
        terms_fit = entries <= _MOST_ENTRIES * comm.size
        if not (self.differs_only_in_bloch and BlochPencils.apply_to(problem) and terms_fit):
            return Splines(problem, spec.mesh.lattice, spec, comm, kept.numbering)
        pencils = kept.bloch_pencils or BlochPencils()
        pencils.nodes = kept.nodes
        return Splines(problem, kept.nodes.lattice, spec, comm, kept.numbering, pencils)

    def plain_splines(self, lattice: Lattice, order: int) -> Splines:
        """On a uniform grid, as `--order` asks for them."""
        old = self.kept.spec
        is_plain = not (old.mesh.refined or len(old.corners)) and old.penalty == 1
        is_alike = is_plain and (old.mesh.lattice.shape, 2 * old.degree) == (lattice.shape, order)
        if is_alike and self.spec and self.spec.mesh.lattice == lattice:
            disc = self.splines()
            disc.take_nodes_of(lattice)
            return disc
        spec = SplineSpec(self.shape, plain_mesh(self._problem, lattice), order // 2)
        return Splines(self._problem, lattice, spec, self._comm)


def wave_number_times_spacing(disc: Splines, value: float) -> Floats:
    """For each axis, a cell's side times the highest local wave number at an eigenvalue."""
    wave = disc.pencil.weyl_law.wave_number(value, _WAVE_QUANTILE)
    least = 1 / longest_side(disc.problem.domain)
    return max(wave, least) * np.array(disc.spec.mesh.lattice.spacing)


def _digest_without_gauge(problem: Problem) -> str | None:
    """A digest of all but the uniform field and the Bloch vector.

    It is None with a Python function, which may give other values by the next call.
    """
    tree = problem_tree(replace(problem, magnetic=(), bloch=()))
    return None if tree["python_functions"] else digest([digest(tree), bool(problem.bloch)])


def _structure(problem: Problem) -> list[object]:
    """What must agree for one problem's rules and safety factor to serve another.

    Formulas may differ in their numbers alone, and a Python function must be the same object.
    """

    def form(part: object) -> object:
        if isinstance(part, Expression):
            return _NUMBERS.sub("", part.text)
        if hasattr(part, "entries"):
            return list(map(form, part.entries))
        # Smooth samples, which are interpolated by cubics, may differ in their values.
        return np.shape(part.values) if getattr(part, "degree", 0) == 3 else id(part)  # type: ignore[attr-defined]

    parts = {**problem.named_coefficients, "robin": problem.walls.robin}
    flags = problem.may_have_poles, problem.is_skew, problem.revolve, problem.measure
    return [{name: form(part) for name, part in parts.items()}, flags]
