"""The pencils of one spline space for every Bloch vector, from a few assemblies.

With D = ∇ + ik in the weak form, M does not depend on k, and

    A(k) = A(0) + i Σ kᵢ Bᵢ + Σ kᵢ kⱼ Cᵢⱼ,

with real B and C. So an assembly at a multiple of one axis gives both its B and its C, and only a
tensor has a C between two axes. Everything here is collective.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from parshift.arrays import Floats
from parshift.linalg.sparse.kernels import Csr
from parshift.parallel import together
from parshift.problem.problem import Problem
from parshift.splines.assembly import assemble
from parshift.splines.form import Form
from parshift.splines.nodes import Nodes
from parshift.splines.numbering import Numbering
from parshift.splines.pencil import SplinePencil

_ASSEMBLY_PHASE = 8 * np.pi
"""The terms are assembled at this value of k times the period. They come from A(k) − A(0), so a k
far beyond the Brillouin zone keeps the cancellation error small for every k within it."""


class BlochPencils:
    """The terms are assembled when the first pencil is asked for."""

    nodes: Nodes | None = None
    """Those of an earlier pencil, whose places in the cells need not be found again."""

    def __init__(self) -> None:
        self._at_zero: SplinePencil | None = None

    @staticmethod
    def apply_to(problem: Problem) -> bool:
        """Whether k is all of a problem's vector potential."""
        has_field = problem.vector_potential or any(problem.magnetic)
        return bool(problem.bloch) and not has_field and problem.revolve is None

    def pencil(
        self, problem: Problem, numbering: Numbering, assembled: Callable[[Problem], SplinePencil]
    ) -> SplinePencil:
        """`assembled` gives a problem's pencil on this space in the usual way."""
        if self._at_zero is None:
            self._at_zero = assembled(replace(problem, bloch=(0.0,) * len(problem.bloch)))
            self._find_terms(self._at_zero)
        zero, wave, matrices = self._at_zero, problem.gauge.wave, self._matrices
        if problem.is_complex:
            values = matrices.values.astype(np.complex128)
            values[:, 0].real += sum(wave[i] * wave[j] * c for (i, j), c in self._quadratic.items())
            values[:, 0].imag = sum(wave[i] * b for i, b in self._linear.items())
            matrices = replace(matrices, values=values)
        form = Form(problem, zero.space.degree, zero.form.penalty_factor)
        return zero.with_wave(form, matrices, numbering, self.nodes or zero.nodes)

    def _find_terms(self, zero: SplinePencil) -> None:
        problem, whole = zero.form.problem, zero.matrices.expanded()
        columns = zero.wanted[whole.columns]
        self._matrices = Csr.of(whole.counts, columns, whole.values, zero.size)
        sides, axes = np.ptp(problem.domain.bounds, axis=1), problem.walls.periodic
        far = _ASSEMBLY_PHASE / sides
        self._linear: dict[int, Floats] = {}
        self._quadratic: dict[tuple[int, int], Floats] = {}

        def added(*along: int) -> Floats:
            moved = replace(problem, bloch=(1.0,) * len(axes))
            wave = far * np.isin(range(len(sides)), along)
            # The gauge is set directly, since `Problem` would reduce k to the first Brillouin zone.
            vars(moved)["gauge"] = replace(problem.gauge, wave=wave)
            with together(zero.comm):
                form = Form(moved, zero.space.degree, zero.form.penalty_factor)
                sums = assemble(form, zero.quadrature, zero.space, zero.numbering.corner_count)
            rows = zero.numbering.restrict(sums.matrices).expanded()
            return np.asarray(rows.values[:, 0] - whole.values[:, 0])

        for i in axes:
            change = added(i)
            self._linear[i], self._quadratic[i, i] = change.imag / far[i], change.real / far[i] ** 2
        for i, j in combinations(axes, 2) if problem.is_anisotropic else ():
            own = sum(far[k] ** 2 * self._quadratic[k, k] for k in (i, j))
            self._quadratic[i, j] = (added(i, j).real - own) / (far[i] * far[j])
