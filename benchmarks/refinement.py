"""A refinement study, judged by the published eigenvalues rather than by a peer."""

from benchmarks.calibration.published import LSHAPE
from benchmarks.contest import Contest, Entry, difference
from benchmarks.measure import measure

REFINEMENT = "lshape-refine"
_ACCURACY = "1e-8"


def hold_refinement(*, ranks: int, timeout: float) -> Contest:
    arguments = ["refine", "lshape", "--lowest", "10", "--accuracy", _ACCURACY]
    run = measure("parshift", [*arguments, "--json"], ranks=ranks, timeout=timeout)
    gap = difference(LSHAPE.eigenvalues, run.eigenvalues)
    verdict = "failed" if gap is None else "right" if gap <= float(_ACCURACY) else "wrong"
    return Contest(REFINEMENT, arguments, Entry("parshift", run, verdict, gap), [])
