"""Draws progress on stderr until its stdin closes. Each line in is [text, done, total] in JSON.

It is a process of its own because petsc4py holds the global interpreter lock during a
factorisation, so a thread would print nothing during the longest steps. With a thread,
`test_only_long_work_shows_progress` in tests/cli/test_progress.py fails. Most jobs end before it
prints, so it starts with only the quickest imports. Its parent blocks SIGINT for it.
"""

import os
import select
import sys
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

_QUIET_SECONDS = 3.0
"""Work that ends sooner shows no progress."""
_TICK_SECONDS = 0.25
"""Between redraws of the bar when no update arrives."""
_SECONDS_BETWEEN_LINES, _SHARE_OF_ELAPSED = (5.0, 60.0), 1 / 4
"""In a log, the next line waits this share of the time so far, within these limits."""
_WITH_TOTAL = "{desc} {percentage:3.0f}%|{bar}| {n}/{total}"


def _ticks() -> "Iterator[tuple[float, str, int, int]]":
    """The time so far and the latest update, once the work has gone on for a while."""
    started, pending = time.monotonic(), b""
    latest = b'["working", 0, 0]'
    while True:
        if select.select([0], [], [], _TICK_SECONDS)[0]:
            if not (data := os.read(0, 1 << 16)):
                return
            *lines, pending = (pending + data).split(b"\n")
            latest = lines[-1] if lines else latest
        if (elapsed := time.monotonic() - started) >= _QUIET_SECONDS:
            import json

            text, done, total = json.loads(latest)
            yield elapsed, text, done, total if total > 1 else 0  # One step has no progress.


def _write_lines() -> None:
    """Ever more rarely, so that a long job's log stays short."""
    least, most = _SECONDS_BETWEEN_LINES
    due = 0.0
    for elapsed, text, done, total in _ticks():
        if elapsed >= due:
            count = f" ({done} of {total} done)" if total else ""
            os.write(2, f"parshift: {elapsed:.0f} s: {text}{count}\n".encode())
            due = elapsed + min(max(_SHARE_OF_ELAPSED * elapsed, least), most)


def _draw_bar() -> None:
    ticks = _ticks()
    if next(ticks, None) is None:
        return
    try:
        from tqdm import tqdm
    except ImportError:
        return
    with tqdm(leave=False, dynamic_ncols=True, bar_format="{desc}") as bar:
        for elapsed, text, done, total in ticks:
            bar.n, bar.total = done, total or None
            bar.bar_format = _WITH_TOTAL if total else "{desc}"
            bar.set_description_str(f"parshift: {elapsed:.0f} s: {text}")


if __name__ == "__main__":
    try:
        if sys.argv[1:] == ["bar"]:
            _draw_bar()
        _write_lines()  # returns at once if the bar has seen the end
    except OSError:
        pass
