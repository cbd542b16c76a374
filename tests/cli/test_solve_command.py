"""The real program, from its words to its output."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest

from oracles import box_spectrum

SMALL = ("solve", "box:2,1", "--grid", "33", "--lowest", "3")
EXACT = box_spectrum((2, 1), (33, 17))[:3]


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))


def eigenvalues(answer):
    return [pair["eigenvalue"] for pair in answer["eigenpairs"]]


@pytest.mark.parametrize("ranks", [1, 3])
def test_json_is_printed_once_and_shown_again_from_the_file(parshift_cli, tmp_path, ranks):
    run = parshift_cli(*SMALL, "--json", "--check", "-o", "r.h5", ranks=ranks, cwd=tmp_path)
    assert (run.returncode, run.stderr) == (0, "")
    answer = strict_json(run.stdout)
    assert set(answer) == {
        *("ranks", "seconds", "warnings", "grid", "spacing", "unknowns"),
        *("solver", "certified", "eigenpairs", "check"),
    }
    assert (answer["ranks"], answer["grid"], answer["unknowns"]) == (ranks, [33, 17], 31 * 15)
    assert answer["spacing"] == [1 / 16, 1 / 16]
    assert set(answer["eigenpairs"][0]) == {"index", "eigenvalue", "multiplicity", "residual"}
    assert answer["check"]["agrees"] is True
    assert answer["check"]["max_relative_difference"] < 1e-9
    np.testing.assert_allclose(eigenvalues(answer), EXACT, rtol=1e-9)
    assert (
        parshift_cli("show", "r.h5", "--json", ranks=4 - ranks, cwd=tmp_path).stdout == run.stdout
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.h5", "r.xdmf"]


def test_table_and_csv(parshift_cli, tmp_path):
    run = parshift_cli(*SMALL, "-o", tmp_path / "r.csv")
    printed = [float(line.split()[1]) for line in run.stdout.splitlines()[-3:]]
    np.testing.assert_allclose(printed, EXACT, rtol=1e-9)
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    assert [row["index"] for row in rows] == ["1", "2", "3"]
    np.testing.assert_allclose([float(row["eigenvalue"]) for row in rows], EXACT, rtol=1e-9)


@pytest.mark.slow
def test_petsc_viewers_leave_json_alone_and_unused_options_are_reported_once(parshift_cli):
    options = ("--", "-ksp_view", "-log_view", "-ksp_tpye", "cg")
    run = parshift_cli(*SMALL, "--json", *options, ranks=2, env={"PETSC_OPTIONS": "-idle_option"})
    assert strict_json(run.stdout)["warnings"] == [
        "nothing used the PETSc option -idle_option",
        "nothing used the PETSc option -ksp_tpye",
    ]
    assert run.stderr.count("parshift: warning: ") == 2
    assert "KSP Object" in run.stderr
    assert "PETSc Performance Summary" in run.stderr


def test_quiet_keeps_warnings_in_the_json_only(parshift_cli):
    run = parshift_cli("solve", "interval", "--grid", "5", "--lowest", "3", "--json", "--quiet")
    assert run.stderr == ""
    assert "--grid" in strict_json(run.stdout)["warnings"][0]


def test_closed_pipe_is_quiet_and_the_file_is_still_written(tmp_path):
    command = [sys.executable, "-m", "parshift", *SMALL, "-o", tmp_path / "r.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0
    assert len((tmp_path / "r.csv").read_text().splitlines()) == 4


def test_help_and_version_are_printed_once(parshift_cli):
    assert parshift_cli("solve", "--help", ranks=2).stdout.count("example:") == 1
    assert parshift_cli("--version").stdout.startswith("parshift 0.")
