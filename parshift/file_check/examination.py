"""The steps that the checks of all kinds of result share."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from parshift.arrays import ArrayLike, Floats, Integers, Mask, column_products
from parshift.discretization.scheme import Discretization
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.tolerances import ROUNDING_MARGIN, Tolerances
from parshift.linalg.pencil import Pencil
from parshift.parallel import global_max, global_sum, together
from parshift.problem.selection import Between, Indices
from parshift.results.base import Result
from parshift.results.table import finite_or_none
from parshift.splines.scheme import Splines
from parshift.storage.fields import Fields, HeldFields, slabs
from parshift.storage.modes import read_vectors, result_fields
from parshift.verify.cross_check import PROMISED_ACCURACY, cross_check

_ORTHONORMALITY_TOLERANCE = 1e-8
_NODE_VALUE_TOLERANCE = 1e-10
_FAR_APART = 30
"""Time only: stored values with more eigenvalues than this between them are looked for apart."""


class Examination:
    """What has been found of one result. Every method is collective."""

    def __init__(self, disc: Discretization, result: Result) -> None:
        self.disc, self._result = disc, result
        self.findings: list[str] = []
        self.measurements: list[str] = []
        self.warnings: list[str] = []
        self.difference: float | None = None
        """The largest from SLEPc's eigenvalues, if any were compared."""

    @property
    def rounding(self) -> float:
        return ROUNDING_MARGIN * self.disc.pencil.rounding

    def scales(self, values: Floats) -> Floats:
        return Tolerances(self.disc.pencil, None).scales(values)

    def norm(self, column: Floats) -> float:
        return math.sqrt(self.disc.pencil.gram(column, column)[0, 0])

    def has_vectors(self, name: str) -> bool:
        return self._result._space.unknowns(self._result._fields, name) is not None

    def vectors(self, name: str) -> Floats:
        """This rank's rows of a stored field, scaled as the solvers scale them."""
        disc, stored = self.disc, self._result._field(name)
        source = self._result._space.unknowns(self._result._fields, name)
        assert source
        vectors = read_vectors(disc, source)
        held = HeldFields(*disc.unknowns, vectors, disc.comm)
        rebuilt = result_fields(disc, held)["eigenfunctions"]
        self._compare_nodes(stored, rebuilt)
        return vectors / disc.storage_scale

    def quotients(self, vectors: Floats, pencil: Pencil | None = None) -> Floats:
        pencil = pencil or self.disc.pencil
        with np.errstate(all="ignore"):
            products = [
                column_products(vectors, f(vectors)) for f in (pencil.apply, pencil.apply_mass)
            ]
            energies, squares = global_sum(self.disc.comm, np.array(products))
            return np.asarray(energies / squares)

    def measure_pairs(
        self,
        vectors: Floats,
        values: Floats,
        scales: Floats,
        residuals: ArrayLike,
        azimuthal: Integers | None = None,
    ) -> None:
        """They must be orthonormal, with these Rayleigh quotients and at most these residuals."""
        pencil = self.disc.pencil
        if not len(values):
            return
        if global_sum(pencil.comm, [np.count_nonzero(~np.isfinite(vectors))])[0]:
            self.findings.append("the eigenfunctions hold values that are not finite")
            return
        with np.errstate(all="ignore"):
            defects, norms, value_errors = np.zeros((3, len(values)))
            for at, own, block in self._by_pencil(vectors, azimuthal):
                defects[at] = np.abs(own.gram(block, block) - np.eye(block.shape[1])).max(axis=0)
                norms[at] = own.residual_norms(block, values[at])
                value_errors[at] = np.abs(self.quotients(block, own) - values[at])
            limits = (residuals + (values == 0) * (pencil.zero_below or 0.0)) * scales
            self.measurements += [
                f"largest residual: {np.max(norms / scales):.1e}",
                f"largest departure from orthonormality: {np.max(defects):.1e}",
            ]
        self.require(
            values,
            {
                "the eigenfunction is not orthonormal": defects <= _ORTHONORMALITY_TOLERANCE,
                "the residual is larger than stated": norms <= limits + self.rounding,
                "the eigenvalue is not its eigenfunction's Rayleigh quotient": (
                    value_errors <= PROMISED_ACCURACY * scales + self.rounding
                ),
            },
        )

    def _by_pencil(
        self, vectors: Floats, azimuthal: Integers | None
    ) -> Iterator[tuple[Mask | slice, Pencil, Floats]]:
        """For each M: which columns have it, its pencil, and those columns in its scaling."""
        disc = self.disc
        if azimuthal is None:
            yield slice(None), disc.pencil, vectors
            return
        assert isinstance(disc, Splines)
        for m in np.unique(azimuthal).tolist():
            at, pencil = azimuthal == m, disc.pencil_of(m)
            yield at, pencil, vectors[:, at] * (disc.pencil.scale / pencil.scale)[:, None]

    def expect(self, holds: object, fault: str) -> None:
        if not holds:
            self.findings.append(fault)

    def require(self, values: Floats, passes: Mapping[str, Mask]) -> None:
        """`passes` says, for each fault, which of the eigenvalues are free of it."""
        self.findings += [
            f"{fault} in {np.count_nonzero(~passed)} of {len(values)} pairs, "
            f"first at eigenvalue {values[np.argmin(passed)]:.12g}"
            for fault, passed in passes.items()
            if not passed.all()
        ]

    def locate(self, values: Floats) -> Integers:
        """Confirm that they are eigenvalues of the grid, by solving again and comparing with SLEPc.

        Returns the first index and the multiplicity of each, as (2, n); zeros if there are faults.
        """
        pencil, places = self.disc.pencil, np.zeros((2, len(values)), dtype=np.int64)
        if self.findings or not len(values):
            return places
        reach = 10 * PROMISED_ACCURACY * self.scales(values) + self.rounding
        order = np.argsort(values)
        counts = [pencil.weyl_law.count(value) for value in values[order]]
        for group in np.split(order, np.flatnonzero(np.diff(counts) > _FAR_APART) + 1):
            span = Between((values - 2 * reach)[group].min(), (values + 2 * reach)[group].max())
            pairs = find_eigenpairs(pencil, span, keep_vectors=False)
            if not len(pairs.values):
                continue
            indices = Indices(int(pairs.indices[0]), int(pairs.indices[-1]))
            found = cross_check(
                pencil, indices, pairs.values, pairs.indices, 0 * pairs.indices, None
            )
            self.findings += found.findings
            self.warnings += found.warnings
            self.difference = finite_or_none(
                max(self.difference or 0, found.max_relative_difference or 0)
            )
            gaps = np.abs(pairs.values - values[group, None])
            is_near = gaps <= reach[group, None]
            first, nearest = is_near.argmax(axis=1), gaps.argmin(axis=1)
            place = np.array([pairs.indices[first], pairs.multiplicities[nearest]])
            places[:, group] = place * is_near.any(axis=1)
        self.require(values, {"the value is no eigenvalue of the grid": places[0] > 0})
        return places

    def _compare_nodes(self, stored: Fields, rebuilt: Fields) -> None:
        """The stored node values must be those that the unknowns give."""
        comm, wrong_mask, nonzero_outside, peak, difference = self.disc.comm, 0, 0, 0.0, 0.0
        with together(comm), np.errstate(invalid="ignore"):
            for slab in (each for patch in rebuilt.patches for each in slabs(patch)):
                inside = rebuilt.inside(slab)
                wrong_mask += int(np.count_nonzero(inside != stored.inside(slab)))
                for numbers, expected in rebuilt.batches(slab):
                    values = stored.values(numbers, slab)
                    nonzero_outside += int(np.count_nonzero(values[:, ~inside]))
                    peak = max(peak, float(np.abs(expected).max()))
                    gaps = np.where(np.isfinite(expected), np.abs(values - expected), 0)[:, inside]
                    difference = max(difference, np.nan_to_num(gaps, nan=np.inf).max(initial=0))
        wrong, outside = map(comm.allreduce, (wrong_mask, nonzero_outside))
        self.expect(not wrong, f"/inside differs from the domain at {wrong} of the nodes")
        self.expect(
            not outside, f"the eigenfunctions are not zero outside, in {outside} of the values"
        )
        if global_max(comm, difference) > _NODE_VALUE_TOLERANCE * global_max(comm, peak):
            has_splines = self._result._space.splines
            fault = (
                "are not those of their splines" if has_splines else "lack their symmetry or period"
            )
            self.findings.append(f"the eigenfunctions' node values {fault}")
