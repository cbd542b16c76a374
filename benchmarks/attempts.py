"""Many calls of `parshift.solve`, each of which may fail without ending the others."""

import multiprocessing
import signal
import time
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import parshift


class Outline(NamedTuple):
    """The arguments of one or several polygons, kept as lists so that they can be printed."""

    parts: list[dict[str, Any]]

    def build(self) -> parshift.Polygon:
        polygons = [parshift.Polygon(**part) for part in self.parts]
        return polygons[0] if len(polygons) == 1 else parshift.Polygon.from_parts(polygons)

    def __repr__(self) -> str:
        calls = ", ".join(f"parshift.Polygon({_keywords(part)})" for part in self.parts)
        return calls if len(self.parts) == 1 else f"parshift.Polygon.from_parts([{calls}])"


def outline(vertices: ArrayLike, slits: Sequence[ArrayLike] = ()) -> Outline:
    part = {"vertices": np.asarray(vertices).tolist()}
    return Outline([part | {"slits": np.asarray(slits).tolist()} if len(slits) else part])


class Call(NamedTuple):
    domain: str | Outline
    keywords: dict[str, Any]

    def __str__(self) -> str:
        """As Python source."""
        return f"parshift.solve({self.domain!r}, {_keywords(self.keywords)})"


@dataclass(frozen=True)
class Attempt:
    seconds: float  # of CPU time
    indices: list[int] = field(default_factory=list)
    eigenvalues: list[float] = field(default_factory=list)
    bars: list[float] = field(default_factory=list)
    unknowns: int = 0
    shortfall: str | None = None  # why the values fall short of the accuracy
    failure: str | None = None  # why there are no values
    grid_error: float | None = None  # the stated distance of a plain grid's values
    warnings: list[str] = field(default_factory=list)


class _OutOfTime(Exception):
    pass


def attempts(calls: Sequence[Call], processes: int, timeout: float) -> Iterator[Attempt]:
    """In the order of the calls."""
    work = partial(attempt, timeout=timeout)
    if processes == 1:
        yield from map(work, calls)
        return
    # MPI does not survive a fork.
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(work, calls)


def attempt(call: Call, timeout: float) -> Attempt:
    def stop(*_: object) -> None:
        raise _OutOfTime(f"stopped after {timeout:g} s of CPU time")

    solve, started = parshift.solve, time.process_time()
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, timeout)
    shortfall = None
    try:
        domain = call.domain if isinstance(call.domain, str) else call.domain.build()
        spectrum = solve(domain, **call.keywords, eigenfunctions=False)
    except Exception as error:
        if not isinstance(error, parshift.ConvergenceError) or error.result is None:
            return Attempt(time.process_time() - started, failure=_described(error))
        spectrum, shortfall = error.result, str(error)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return Attempt(
        time.process_time() - started,
        spectrum.indices.tolist(),
        spectrum.eigenvalues.tolist(),
        [] if spectrum.errors is None else spectrum.errors.tolist(),
        int(spectrum.unknowns),
        shortfall,
        grid_error=spectrum._grid_error,
        warnings=spectrum.warnings,
    )


def _described(error: Exception) -> str:
    if isinstance(error, _OutOfTime):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {error}"


def _keywords(keywords: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in keywords.items())
