"""Count the write calls that saving a result makes, since parallel file systems charge for each."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

CASE = "writes"
_ROOT = Path(__file__).resolve().parent.parent
_DOMAIN, _CELLS, _LOWEST = "box:4,1,1", 128, 4


def run(*, shrink: int, ranks: int, timeout: float) -> dict[str, Any]:
    """The file goes to a temporary folder within the current one."""
    with tempfile.TemporaryDirectory(dir=".") as folder:
        words = [str(max(_CELLS // shrink, 16) + 1), str(Path(folder, "r.h5").resolve())]
        command = [str(_ROOT / "scripts" / "launch"), str(ranks), sys.executable, "-m", __name__]
        printed = subprocess.check_output([*command, *words], cwd=_ROOT, timeout=timeout)
    return dict(json.loads(printed))


def markdown(saved: dict[str, Any]) -> str:
    row = "| `{case}` | {bytes:,} | {writes:,} | {seconds:.2f} s |".format(**saved)
    return "\n".join(["| saved | bytes | writes | time |", "| --- | --- | --- | --- |", row])


def _write_calls() -> int:
    """Of this process so far, as Linux counts them."""
    return int(Path("/proc/self/io").read_text().partition("syscw:")[2].split()[0])


def _save_once(grid: int, path: str) -> None:
    from mpi4py import MPI

    import parshift
    import parshift.storage.writing  # So that loading h5py is not timed.

    spectrum = parshift.solve(_DOMAIN, grid=grid, lowest=_LOWEST)
    before, started = _write_calls(), time.perf_counter()
    spectrum.save(path)
    saved = {
        "case": f"{_DOMAIN} --grid {grid} --lowest {_LOWEST}",
        "seconds": time.perf_counter() - started,
        "writes": MPI.COMM_WORLD.allreduce(_write_calls() - before),
        "bytes": Path(path).stat().st_size,
    }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(saved))


if __name__ == "__main__":
    _save_once(int(sys.argv[1]), sys.argv[2])
