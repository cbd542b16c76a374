"""The benchmark's programs take turns, and its ratios count only right answers."""

import pytest

from benchmarks import contest, wall_costs
from benchmarks.measure import Run, measure_checkout

from launching import ROOT

RIGHT, SKIPPED = [10.0, 20.0, 20.0], [10.0, 20.0, 30.0]


def runs(*times, values=RIGHT):
    return [Run(seconds, 0, seconds / 2, values) for seconds in times]


def race(monkeypatch, scripted, **options):
    """The table for programs that give these runs in turn, and the order of their starts."""
    started = []

    def measure(module, arguments, **_):
        started.append(module if module == "parshift" else arguments[-1])
        return scripted[started[-1]].pop(0)

    monkeypatch.setattr(contest, "measure", measure)
    usual = {"shrink": 1, "ranks": 2, "repeats": 3, "timeout": 99, "also": [], "against": None}
    return contest.markdown([contest.run_case("square-shift", **usual | options)]), started


def test_the_fastest_right_peer_is_paired_and_its_trial_counts(monkeypatch):
    scripted = {
        "parshift": runs(1, 2, 4),
        "ks-mumps-amf": runs(9),
        "ks-mumps-pord": runs(2, values=SKIPPED),
        "ks-mumps-scotch": runs(3, 20, 4),
    }
    table, started = race(monkeypatch, scripted, all_peers=True)
    assert started == [*scripted, *["parshift", "ks-mumps-scotch"] * 2]
    assert "| 2.00 s |" in table.splitlines()[2] and "wrong: off by 5e-01" in table
    # The ratio of the median times would be 2.
    assert table.endswith("| 4.00 s |  | 3.00× (1.00 to 10.00) | 1.50× (0.50 to 5.00) |")
    assert table.count("×") == 2


def test_peers_are_tried_until_one_is_right(monkeypatch):
    scripted = {
        "parshift": runs(1),
        "ks-mumps-amf": [Run(4, 0, error="status 1")],
        "ks-mumps-pord": runs(3, values=RIGHT[:1]),
        "ks-mumps-scotch": runs(8),
    }
    table, _ = race(monkeypatch, scripted, all_peers=False, repeats=1)
    assert "status 1" in table and "wrong: 1 pairs" in table and "8.00× (8.00 to 8.00)" in table


@pytest.mark.parametrize("culprit", ["parshift", "ks-mumps-amf"])
@pytest.mark.parametrize("fault", [*runs(1, values=SKIPPED), Run(1, 0, error="status 1")])
def test_one_bad_round_leaves_no_ratio(monkeypatch, culprit, fault):
    scripted = {"parshift": runs(1, 1, 1), "ks-mumps-amf": runs(5, 5, 5)}
    scripted[culprit][1] = fault
    table, started = race(monkeypatch, scripted, all_peers=False)
    assert "×" not in table and len(started) == (4 if fault.error else 6)


def test_walls_take_the_median_and_not_the_best():
    table = wall_costs.markdown([wall_costs.Cost("", (), (), runs(1, 2, 4), runs(3, 20, 4))])
    assert table.endswith("| 2.00 s |  | 4.00 s |  | 3.00× (1.00 to 10.00) |")


def test_another_checkout_starts_its_own_ranks_and_cannot_import_this_one(monkeypatch, tmp_path):
    script = tmp_path / "scripts" / "run"
    script.parent.mkdir()
    report = """{"eigenpairs": [], "seconds": 1, "solver": "%s"} Option left"""
    script.write_text(f"#!/bin/sh\nprintf '{report}' \"$* $PYTHONPATH\"\n")
    script.chmod(0o755)
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}:/modules")
    run = measure_checkout(tmp_path, ["solve", "disk"], ranks=3, timeout=60)
    assert run.solver == "-n 3 solve disk /modules"
