"""Validated requests: what the public functions hand to the numerical work."""

from parshift.frozen import frozen
from parshift.geometry.lattice import Lattice
from parshift.problem.features import sampled
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.selection import Extent, Selection
from parshift.problem.tensors import Tensor, constant_of
from parshift.results.spectrum import Spectrum
from parshift.storage.samples import Samples

SOLVERS = ("auto", "direct", "multigrid")
NORMS = ("l2", "max")

FEW_PAIRS = 60
"""More are a long spectrum: only a few of them steer the refinement, and all are then sliced."""


def needs_splines(problem: Problem, extrapolates: bool = False) -> str | None:
    """Name the feature of a problem that rules out finite differences, if it has one.

    More features rule them out if their results are to be extrapolated.
    """
    tensor = problem.diffusion if isinstance(problem.diffusion, Tensor) else None
    is_revolved = problem.revolve is not None
    found = {
        "an oblique lattice": problem.is_skew,
        "a tensor with entries off its diagonal": tensor and not tensor.is_diagonal,
        "every M of a solid of revolution": problem.revolve == "all",
        "a density that is 0 in a part of the domain": _has_massless_part(problem),
        # The default grid would follow the short waves beside it to millions of nodes.
        "a pole in a solid of revolution": is_revolved and problem.poles.order.size,
        "a tensor": extrapolates and tensor,
        "a solid of revolution": extrapolates and is_revolved,
        "a complex problem": extrapolates and problem.is_complex,
    }
    return next((name for name, is_present in found.items() if is_present), None)


def _has_massless_part(problem: Problem) -> bool:
    """Whether the density is 0 at some points of the survey, and positive at the others."""
    if problem.density is None or constant_of(problem.density) is not None:
        return False
    values = sampled(problem.density, problem.survey.interior.points)
    return bool(values.size and values.min() == 0 < values.max())


@frozen
class SpectrumRequest:
    problem: Problem
    lattice: Lattice | None
    """None asks for a grid that resolves the selection."""
    selection: Selection
    solver: str = "auto"
    tol: float | None = None
    certify: bool = False
    check: bool = False
    eigenfunctions: bool = True
    groups: int | None = None
    order: int | None = None
    """None leaves it at 2, or to the adaptive refinement if there is an `accuracy`."""
    accuracy: float | None = None
    effort: float = 1.0
    """Multiplies the work that may be spent on `accuracy`. It is not part of `asked`, so that a
    run which gave up can be resumed with more."""
    start: Spectrum | None = None
    """A nearby problem's result. It only shortens the work, and so is not part of `asked`."""

    @property
    def asked(self) -> list[object]:
        """All but the problem that has a bearing on the answer.

        Checkpoints are named after its `repr`, so a request of an earlier release must still give
        the same list. A new option joins it only when it is used.
        """
        method = [self.solver, self.tol, self.certify, self.check, self.eigenfunctions]
        if self.accuracy is not None or (self.order or 2) > 2:
            method += [self.order, self.accuracy]
        return ["solve", self.lattice, self.selection, *method]


@frozen
class IterationRequest:
    problem: Problem
    lattice: Lattice | None
    """None asks for a grid that resolves the shift."""
    shift: float
    start: Coefficient
    steps: int | None
    point: tuple[float, ...] | None
    norm: str
    rayleigh_shift: bool
    keep_symmetry: bool
    order: int


@frozen
class DecompositionRequest:
    problem: Problem
    lattice: Lattice | None
    """None asks for a grid that resolves the extent."""
    function: Coefficient | Samples
    extent: Extent
    solver: str
    projections: bool
    order: int
