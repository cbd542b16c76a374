"""A sweep's failures, checkpoints, files and command."""

import csv
import json
import logging

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import parshift

STRINGS = {"domain": "interval:0,a", "lowest": 2, "accuracy": 1e-8}


def levels(lengths):
    return (np.pi * np.array([1, 2]) / np.array(lengths)[:, None]) ** 2


def failed_sweep(**keywords):
    with pytest.raises(
        parshift.ConvergenceError, match="1 of 4 points failed; at a = -1"
    ) as caught:
        parshift.sweep(**STRINGS, vary={"a": [1, -1, 2, 3]}, **keywords)
    return caught.value.result


@pytest.mark.collective
@pytest.mark.parametrize("groups", [None, 1])
def test_a_failed_point_is_left_empty(groups):
    sweep = failed_sweep(groups=groups)
    assert_allclose(sweep.eigenvalues, levels([1, np.nan, 2, 3]), rtol=1e-8)
    assert sweep.branches.tolist() == [[1, 2], [0, 0], [1, 2], [1, 2]]
    assert [bool(why) for why in sweep.failures] == [False, True, False, False]
    assert sweep.to_dict()["eigenvalues"][1] == [None, None]


@pytest.mark.collective
def test_a_resumed_sweep_solves_only_what_is_missing(shared_tmp, caplog):
    first = failed_sweep(checkpoint=shared_tmp / "kept")
    with pytest.raises(parshift.InputError, match="holds the work of an earlier run"):
        failed_sweep(checkpoint=shared_tmp / "kept")
    caplog.clear()
    with caplog.at_level(logging.INFO, "parshift"):
        again = failed_sweep(checkpoint=shared_tmp / "kept", resume=True)
    assert all(record.getMessage().startswith("a = -1: ") for record in caplog.records)
    assert_array_equal(again.eigenvalues, first.eigenvalues)
    assert_array_equal(again.branches, first.branches)
    with pytest.raises(parshift.InputError, match="another problem"):
        # It differs only away from the first point.
        other = STRINGS | {"domain": "interval:0,a^2", "vary": {"a": [1, -1, 2, 3]}}
        parshift.sweep(**other, checkpoint=shared_tmp / "kept", resume=True)


def test_its_files(tmp_path):
    sweep = failed_sweep(derivatives=True)
    assert_allclose(sweep.derivatives, -2 * sweep.eigenvalues / sweep.values[:, None], rtol=1e-6)
    sweep.save(tmp_path / "s.h5")
    sweep.save(tmp_path / "s.csv")
    loaded = parshift.load(tmp_path / "s.h5")
    assert (loaded.to_dict(), str(loaded)) == (sweep.to_dict(), str(sweep))
    with open(tmp_path / "s.csv") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["a"] for row in rows] == ["1.0", "1.0", "-1.0", "2.0", "2.0", "3.0", "3.0"]
    assert (rows[2]["eigenvalue"], rows[4]["branch"]) == ("", "2")
    assert float(rows[4]["eigenvalue"]) == sweep.eigenvalues[2, 1]
    with h5py.File(tmp_path / "s.h5", "r+") as file:
        file["eigenvalues"][0, 0] = 9
    with pytest.raises(parshift.InputError, match="has changed"):
        parshift.load(tmp_path / "s.h5")


def test_slopes_along_a_path_are_group_velocities():
    asked = {"path": "[[0.3, 0], [1, 0], [1, 1]]", "points": 4, "lowest": 1, "accuracy": 1e-8}
    sweep = parshift.sweep("square", periodic="x,y", derivatives=True, **asked)
    assert_allclose(sweep.vectors, [[0.3, 0], [1, 0], [1, 0.5], [1, 1]])
    assert_allclose(sweep.derivatives[:, 0], [0.6, 0, 1, 2], atol=1e-6)


def test_the_command(parshift_cli, tmp_path):
    words = ["sweep", "interval:0,a*b", "--set", "b=2", "--vary", "a=0:1:3", "--lowest", "2"]
    words += ["--accuracy", "1e-8", "--json"]
    done = parshift_cli(*words, "-o", "s.h5", "--plot", "s.png", ranks=2, cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr.count("1 of 3 points failed") == 1
    answer = json.loads(done.stdout)
    assert (answer["parameter"], answer["values"]) == ("a", [0, 0.5, 1])
    assert_allclose(answer["eigenvalues"][1:], levels([1, 2]), rtol=1e-8)
    assert answer["branches"] == [[None, None], [1, 2], [1, 2]]
    assert (tmp_path / "s.png").stat().st_size
    assert json.loads(parshift_cli("show", "s.h5", "--json", cwd=tmp_path).stdout) == answer


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "give either vary"),
        ({"vary": "a=1:2"}, "NAME=FROM:TO:COUNT"),
        ({"vary": "a=1:2:1"}, "at least 2"),
        ({"vary": "a=1:2:1e9"}, "at most a million"),
        ({"vary": {"a": []}}, "no value"),
        ({"vary": "b=1:2:3"}, "b stands nowhere"),
        ({"vary": ["a=1:2:3", "b=1:2:3"]}, "one parameter"),
        ({"vary": "a=1:2:3", "parameters": {"a": 1}}, "both set and varied"),
        ({"vary": "a=1:2:3", "points": 5}, "points goes with path"),
        ({"vary": "a=1:2:3", "lowest": 0}, "lowest must be at least 1"),
        ({"vary": "a=1:2:3", "potential": "q"}, "unknown name 'q'"),
        ({"vary": "a=1:2:3", "potential": np.sin, "checkpoint": "c"}, "Python function"),
        ({"path": "[0, 1]", "parameters": {"a": 1}}, "needs a period"),
        ({"path": "[0, 1]", "bloch": 1}, "can't go with bloch"),
        ({"path": "[0, 1, 1]"}, "vector 3 repeats"),
        ({"path": "[[0], [1, 1]]"}, "of one length"),
        ({"path": "[0, 1, 2]", "points": 2}, "at least 3"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(parshift.InputError, match=message):
        parshift.sweep("interval:0,a", **keywords)
