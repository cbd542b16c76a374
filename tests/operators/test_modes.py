"""Complex, skew and revolved modes: their values, their integrals and their files."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy.special import hyp1f1

import parshift
from parshift.file_check.driver import verify_file
from parshift.jobs import pieces
from parshift.jobs.runtime import computing
from parshift.parallel import on_root

COMM = MPI.COMM_WORLD
LATTICE, WAVE = "[[1, 0], [1/2, sqrt(3)/2]]", np.array([1.0, 0.5])
PROBLEMS = {
    "field": {"domain": "lshape", "magnetic": 4},
    "crystal": {"domain": "r > 0.2", "lattice": LATTICE, "bloch": WAVE, "density": "2 + x*y"},
    "tensor": {"domain": "disk", "diffusion": "[[2, x/2], [x/2, 1]]", "vector_potential": "[y, 0]"},
    "all": {"domain": "r < 1", "box": "0:1,-1:1", "revolve": "all"},
    "all in a field": {"domain": "square", "revolve": "all", "magnetic": 3, "robin": 2},
    "one M": {"domain": "square", "revolve": 2, "diffusion": "[2, 1]", "symmetry": "y:odd"},
}
POINTS = np.array([(0.3, 0.25), (0.1, -0.3), (0.45, 0.05)])


def with_phase_of(expected, values):
    return values * np.vdot(values, expected) / abs(np.vdot(values, expected))


@pytest.mark.collective
def test_a_bloch_wave_is_cartesian():
    result = parshift.solve("cell", lattice=LATTICE, bloch=WAVE, lowest=1, accuracy=1e-9)
    expected = np.exp(1j * POINTS @ WAVE) / 0.75**0.25
    values = result.evaluate(0, POINTS)
    assert_allclose(with_phase_of(expected, values), expected, atol=1e-7)
    assert_allclose(result.gradient(0, POINTS), 1j * WAVE * values[:, None], atol=1e-7)
    # The cell has x = s + t / 2, for s and t within ±1/2.
    assert_allclose(result.matrix_elements("x^2"), [[1 / 12 + 1 / 48]], atol=1e-8)
    nodes = result.eigenfunction(0)
    assert_allclose(nodes[:, -1], np.exp(1j * WAVE[0]) * nodes[:, 0], atol=1e-9)


@pytest.mark.collective
def test_modes_in_a_field_turn_with_it_about_the_origin():
    """In a disk about c, each is exp(i A(c)·x) times a mode of the disk about the origin."""
    centre, field = np.array([3.0, -2.0]), 10
    request = {"box": "2:4,-3:-1", "magnetic": field, "lowest": 2, "accuracy": 1e-10}
    result = parshift.solve("(x - 3)^2 + (y + 2)^2 < 1", **request)
    z, value = POINTS @ [1, 1j], 12.434864234841482
    s = field * np.abs(z) ** 2 / 2
    expected = z * np.exp(-s / 2) * hyp1f1((1 - value / field) / 2, 2, s)
    expected *= np.exp(1j * POINTS @ [-centre[1], centre[0]] * field / 2)
    ratios = result.evaluate(1, POINTS + centre) / expected
    assert_allclose(ratios, ratios[0], rtol=1e-5)


@pytest.mark.collective
def test_matrix_elements_conjugate_the_left_mode():
    result = parshift.solve("interval", periodic="x", bloch=1, lowest=2, accuracy=1e-10)
    first, second = (result.evaluate(k, [0.0])[0] for k in range(2))
    expected = first.conjugate() * second * 1j / (2 * np.pi)  # ∫ x exp(−2πix) dx
    assert_allclose(
        result.matrix_elements("x"), [[0.5, expected], [expected.conj(), 0.5]], atol=1e-7
    )


@pytest.mark.collective
def test_revolved_modes_are_normalised_in_the_solid():
    result = parshift.solve(**PROBLEMS["all"], lowest=4, accuracy=1e-9)
    r = np.array([0.2, 0.5, 0.9])
    expected = np.sin(np.pi * r) / r / np.sqrt(2 * np.pi)
    assert_allclose(result.evaluate(0, np.c_[0 * r, r]), expected, atol=1e-5)
    assert_allclose(result.matrix_elements(1), np.eye(4), atol=1e-8)
    assert sorted(row["m"] for row in result.to_dict()["eigenpairs"]) == [-1, 0, 0, 1]


@pytest.mark.collective
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_file_gives_the_result_back_and_passes_its_check(name, shared_tmp):
    result = parshift.solve(**PROBLEMS[name], lowest=3, accuracy=1e-5, grid=17)
    result.save(path := shared_tmp / "result.h5")
    parshift.load(path).save(again := shared_tmp / "again.h5")
    loaded = parshift.load(again)
    assert str(loaded) == str(result)
    assert_allclose(loaded.eigenfunction(2), result.eigenfunction(2), atol=1e-13)
    assert_allclose(loaded.gradient(2, POINTS), result.gradient(2, POINTS), atol=1e-11)
    assert_allclose(loaded.matrix_elements(1), np.eye(3), atol=1e-6)
    with computing(COMM):
        assert verify_file(str(again), COMM).check.findings == []
    with h5py.File(path, locking=False) as file:
        assert file.attrs["format_version"] == 7
        assert file["eigenfunctions"].dtype == result.eigenfunction(0).dtype


@pytest.mark.parametrize(("name", "entry"), [("field", "magnetic"), ("all", "m")])
def test_check_notices_another_problem(name, entry, tmp_path):
    parshift.solve(**PROBLEMS[name], lowest=3, accuracy=1e-5, grid=9).save(
        path := tmp_path / "r.h5"
    )
    with h5py.File(path, "r+") as file:
        del file["checksums"]
        file["m" if entry == "m" else f"problem/operator/{entry}"][0] += 1
    with computing(COMM):
        assert not verify_file(str(path), COMM).check.agrees


@pytest.mark.collective
@pytest.mark.parametrize("name", ["field", "all in a field"])
def test_a_checkpoint_is_resumed_on_other_ranks(name, shared_tmp, monkeypatch):
    monkeypatch.setattr(pieces, "LEAST_SECONDS_AT_RISK", 0)
    request = {**PROBLEMS[name], "lowest": 3, "accuracy": 1e-6, "checkpoint": shared_tmp}
    first = on_root(COMM, lambda: parshift.solve(**request, comm=MPI.COMM_SELF).evaluate(1, POINTS))
    monkeypatch.setattr("parshift.linalg.factor.Factor.set_shift", lambda *_: pytest.fail("solved"))
    assert_allclose(parshift.solve(**request, resume=True).evaluate(1, POINTS), first, atol=1e-9)


@pytest.mark.collective
@pytest.mark.parametrize("keeps", [False, True])
def test_a_long_complex_spectrum_in_groups(keeps, shared_tmp):
    request = {"periodic": "x", "bloch": 1, "lowest": 230, "order": 10, "groups": min(COMM.size, 2)}
    result = parshift.solve("interval", **request, checkpoint=shared_tmp if keeps else None)
    waves = np.array(sorted(1 + 2 * np.pi * np.arange(-120, 120), key=abs))[:230]
    assert_allclose(result.eigenvalues, waves**2, rtol=1e-6)
    slope, value = result.gradient(200, [0.3])[0, 0], result.evaluate(200, [0.3])[0]
    assert slope / value == pytest.approx(1j * waves[200], rel=1e-3)


def test_python_functions_serve_as_entries(tmp_path):
    request = {"domain": "disk", "lowest": 2, "order": 6, "grid": 13}
    written = parshift.solve(**request, diffusion="[2 + x, 1]", vector_potential="[-y, x*y]")
    given = {"diffusion": [lambda x, y: 2 + x, 1], "vector_potential": lambda x, y: (-y, x * y)}
    result = parshift.solve(**request, **given)
    assert_allclose(result.eigenvalues, written.eigenvalues, rtol=1e-12)
    result.save(tmp_path / "result.h5")
    values = parshift.load(tmp_path / "result.h5").evaluate(1, POINTS)
    assert_allclose(values, written.evaluate(1, POINTS), atol=1e-7)


def test_real_modes_stay_real_when_the_file_lacks_their_vector_potential(tmp_path):
    given = {"revolve": 1, "vector_potential": [0, 0, lambda x, y: x]}
    result = parshift.solve("square", lowest=1, order=4, grid=9, **given)
    result.save(tmp_path / "result.h5")
    loaded, points = parshift.load(tmp_path / "result.h5"), [(0.3, 0.4)]
    assert_allclose(loaded.evaluate(0, points), result.evaluate(0, points), rtol=1e-12)
    assert_allclose(loaded.gradient(0, points), result.gradient(0, points), rtol=1e-12)


def test_a_file_of_format_7_keeps_its_meaning():
    """Never write it again. It came from

    solve cell --lattice "[[1,0],[1/2,sqrt(3)/2]]" --bloch "[8,0.5]" --index 2 --order 8 --grid 9
    """
    result = parshift.load(Path(__file__).parents[1] / "storage" / "format7" / "bloch.h5")
    reciprocal = 2 * np.pi * np.array([[1, -1 / np.sqrt(3)], [0, 2 / np.sqrt(3)]])
    waves = (np.indices((5, 5)).reshape(2, -1).T - 2) @ reciprocal + (8, 0.5)
    wave = sorted(waves, key=np.linalg.norm)[1]
    expected = np.exp(1j * POINTS @ wave) / 0.75**0.25
    assert_allclose(with_phase_of(expected, result.evaluate(0, POINTS)), expected, atol=1e-3)
