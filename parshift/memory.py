"""How much memory the job may still use. Collective."""

import os
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from mpi4py import MPI

from parshift.errors import TooLarge

_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
"""By controller, for cgroup v2 and v1: the limit, the usage, and its part that can be reclaimed."""
_ranks_on_node = ContextVar("ranks_on_node", default=1)


def _read(path: str) -> str:
    """Every solve asks several times, and pathlib would take ten times as long."""
    with open(path, "rb", buffering=0) as file:
        return os.fsdecode(file.read())


def _entry(path: str, name: str) -> int | None:
    """The number after a name, in a file with one of each on a line."""
    rest = f"\n{_read(path)}".partition(f"\n{name} ")[2]
    return int(rest.split(maxsplit=1)[0]) if rest else None


def _within_cgroups(root: str, free: int) -> int:
    """Cut down to what is left under the limit of this process's control group, and those above."""
    for line in _read(f"{root}/proc/self/cgroup").splitlines():
        _, controller, group = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit, usage, reclaimable = _CGROUP_FILES[controller]
        levels = [name for name in group.split("/") if name]
        for depth in range(len(levels) + 1):
            folder = "/".join([root, "sys/fs/cgroup", controller, *levels[:depth]])
            with suppress(OSError, ValueError):
                headroom = int(_read(f"{folder}/{limit}")) - int(_read(f"{folder}/{usage}"))
                if headroom < free:
                    free = min(free, headroom + (_entry(f"{folder}/memory.stat", reclaimable) or 0))
    return free


def node_available_bytes(root: str | os.PathLike[str] = "") -> int:
    """Free memory on this node, within the job's limit. Rank-local."""
    kibibytes = None
    with suppress(OSError):
        kibibytes = _entry(f"{root}/proc/meminfo", "MemAvailable:")
    if kibibytes is None:
        kibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 1024
    try:
        return max(0, _within_cgroups(os.fspath(root), 1024 * kibibytes))
    except OSError:
        return 1024 * kibibytes


def _process_headroom() -> int:
    """What is left under `ulimit -v` and `ulimit -d`, by which some schedulers limit a rank."""
    try:
        pages = _read("/proc/self/statm").split()
    except OSError:
        return sys.maxsize
    headroom = sys.maxsize
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            headroom = min(headroom, limit - int(used) * resource.getpagesize())
    return max(0, headroom)


@contextmanager
def sharing_nodes(comm: MPI.Comm) -> Iterator[None]:
    """Within it, a group of these ranks counts on no more than its own ranks' share of a node."""
    nodes = comm.allgather(MPI.Get_processor_name())
    token = _ranks_on_node.set(max(_ranks_on_node.get(), nodes.count(nodes[comm.rank])))
    try:
        yield
    finally:
        _ranks_on_node.reset(token)


def available_bytes(comm: MPI.Comm, unshared: float = 0.0) -> int:
    """What the ranks can take in all before the tightest node is full.

    Of the total, `unshared` sits on this rank alone. The ranks take the rest in equal shares.
    """
    here = MPI.Get_processor_name(), node_available_bytes(), _ranks_on_node.get()
    everywhere = comm.allgather((*here, _process_headroom(), unshared))
    nodes, free, sharers, headroom, taken = zip(*everywhere, strict=True)
    by_node: dict[str, list[int]] = {}
    for rank, node in enumerate(nodes):
        by_node.setdefault(node, []).append(rank)
    # Each rank's equal share is bounded by its own process's limit, and by its node's memory.
    share = min(limit - own for limit, own in zip(headroom, taken, strict=True))
    for ranks in by_node.values():
        ours = min(free[rank] for rank in ranks) * len(ranks) / max(len(ranks), sharers[ranks[0]])
        share = min(share, (ours - sum(taken[rank] for rank in ranks)) / len(ranks))
    return int(max(0, comm.size * share + sum(taken)))


def require_memory(
    comm: MPI.Comm, needed: float, what: str, also: str = "", unshared: float = 0.0
) -> None:
    """Raise TooLarge unless `needed` bytes are free. `also` ends the message's advice."""
    if needed <= available_bytes(comm, unshared):
        return
    if needed <= (free := available_bytes(comm)):
        largest = comm.allreduce(unshared, op=MPI.MAX)
        raise TooLarge(
            f"{what} needs about {largest / 2**30:.3g} GiB of memory on a single rank, which its "
            f"node cannot spare; ask for less, or use nodes with more memory{also}"
        )
    raise TooLarge(
        f"{what} needs about {needed / 2**30:.3g} GiB of memory, and "
        f"{free / 2**30:.3g} GiB is available; ask for less, or use more nodes{also}"
    )
