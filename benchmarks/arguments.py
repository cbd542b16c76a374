"""Command-line arguments that several benchmarks share."""

import argparse


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def add_attempt_options(parser: argparse.ArgumentParser) -> None:
    """For the commands that make many calls of `solve`."""
    add = parser.add_argument
    add("-j", "--processes", type=positive, default=1, help="that share the work (default 1)")
    add("--timeout", type=positive, default=300, help="CPU seconds for one call (default 300)")
    add("--json", metavar="FILE", type=argparse.FileType("w"), help="also write every result")
