"""The XDMF file, as VTK's own reader sees it."""

import h5py
import numpy as np
import pytest

import parshift
from parshift.storage import reading, writing


def read(path, time):
    from vtkmodules.vtkCommonDataModel import vtkRectilinearGrid  # noqa: F401  (registers the class)
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    reader.UpdateTimeStep(time)
    data = reader.GetOutputDataObject(0)
    return data.GetBlock(0) if data.IsA("vtkMultiBlockDataSet") else data


def values(data, name):
    array = data.GetPointData().GetArray(name)
    return np.array([array.GetTuple1(point) for point in range(data.GetNumberOfPoints())])


@pytest.mark.parametrize(
    ("name", "box", "grid"),
    [
        ("line", [(-1, 2)], (9,)),
        ("a&b <1>", [(-1, 2), (5, 7)], (9, 6)),
        (" run 12:30 é", [(-1, 2), (5, 7)], (9, 6)),
        ("solid", [(-1, 2), (5, 7), (0.5, 1.5)], (9, 6, 5)),
    ],
)
def test_each_value_stands_at_its_point(tmp_path, name, box, grid):
    limits = ",".join(f"{low}:{high}" for low, high in box)
    result = parshift.solve("x < 9", box=limits, grid=grid, lowest=2)
    result.save(tmp_path / f"{name}.h5")
    low, high = np.transpose(box)
    for index in (1, 2):
        data = read(tmp_path / f"{name}.xdmf", index)
        assert data.GetDimensions() == (*grid, 1, 1)[:3]
        assert data.IsA("vtkRectilinearGrid")
        assert data.GetBounds() == pytest.approx((*np.ravel(box), 0, 0, 0, 0)[:6])
        points = np.array([data.GetPoint(point) for point in range(data.GetNumberOfPoints())])
        waves = np.array([index, 1, 1])[: len(box)]
        sines = np.sin(np.pi * waves * (points[:, : len(box)] - low) / (high - low))
        exact = np.prod(sines * np.sqrt(2 / (high - low)), axis=1)
        found = values(data, "eigenfunction")
        assert found * np.sign(found @ exact) == pytest.approx(exact, abs=1e-5)
        assert values(data, "inside").sum() == np.prod(np.subtract(grid, 2))


def test_an_empty_spectrum_shows_its_domain(tmp_path):
    parshift.solve("square", grid=6, between=(1, 2)).save(tmp_path / "r.h5")
    assert values(read(tmp_path / "r.xdmf", 0), "inside").sum() == 16


def test_only_our_own_leftover_is_replaced_unasked(tmp_path):
    result, path = parshift.solve("interval", grid=9), tmp_path / "r.h5"
    beside = tmp_path / "r.xdmf"
    result.save(path)
    path.unlink()
    result.save(path)
    with pytest.raises(parshift.InputError, match=r"r\.xdmf' already exists"):
        result.save(tmp_path / "r.hdf5")
    path.unlink()
    beside.write_text(edited := beside.read_text() + "<!-- mine -->")
    with pytest.raises(parshift.InputError, match=r"r\.xdmf' already exists"):
        result.save(path)
    assert list(tmp_path.iterdir()) == [beside]
    assert beside.read_text() == edited
    result.save(path, overwrite=True)
    assert beside.read_text() != edited


def plane_wave(vectors, wave):
    """The ground state of an empty lattice is exp(i k·x), for k in the first Brillouin zone."""
    return parshift.solve("cell", lattice=str(vectors), bloch=str(wave), order=4, grid=5, lowest=1)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("vectors", "wave"),
    [
        ([[1, 0], [0.5, 1.5]], [1, 0.5]),
        ([[2, 0], [0, 1]], [1, 0.5]),
        ([[-2]], [1]),
        ([[0, 1, 1], [1, 0, 1], [1.5, 1, 0]], [1, 0.5, -0.7]),
    ],
)
def test_a_bloch_wave_stands_at_its_cartesian_points(shared_tmp, monkeypatch, vectors, wave):
    monkeypatch.setattr(writing, "LEAST_SHARE_NODES", 1)  # Every rank writes.
    plane_wave(vectors, wave).save(shared_tmp / "first.h5")
    parshift.load(shared_tmp / "first.h5").save(shared_tmp / "again.h5")
    for name in ("first", "again"):
        data = read(shared_tmp / f"{name}.xdmf", 1)
        points = np.array([data.GetPoint(point) for point in range(data.GetNumberOfPoints())])
        points, beyond = np.split(points, [len(wave)], axis=1)
        assert not beyond.any()
        fractions = points @ np.linalg.inv(vectors)
        assert np.r_[-fractions.min(axis=0), fractions.max(axis=0)] == pytest.approx(0.5)
        volume = abs(np.linalg.det(vectors))
        assert values(data, "eigenfunction_modulus") == pytest.approx(volume**-0.5)
        turned = np.exp(1j * (values(data, "eigenfunction_phase") - points @ wave))
        assert turned == pytest.approx(turned[0])
        assert not data.GetPointData().HasArray("eigenfunction")


@pytest.mark.parametrize("name", ["eigenfunctions_modulus", "eigenfunctions_phase", "points"])
def test_the_viewers_datasets_are_verified_and_not_loaded(tmp_path, name):
    plane_wave([[1, 0], [0.5, 1.5]], [1, 0.5]).save(path := tmp_path / "r.h5")
    with pytest.MonkeyPatch.context() as patch:
        loaded, read_tree = [], reading.read_tree
        patch.setattr(
            reading, "read_tree", lambda *a, **k: loaded.append(read_tree(*a, **k)) or loaded[-1]
        )
        parshift.load(path)
    assert "eigenvalues" in loaded[-1]
    assert name not in loaded[-1]
    with h5py.File(path, "r+") as file:
        file[name][0, 1, 2] += 0.5
    with pytest.raises(parshift.InputError, match=f"/{name} has changed"):
        parshift.load(path)


def test_a_real_result_has_no_datasets_for_viewers(tmp_path):
    parshift.solve("square", grid=6).save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        assert set(file["checksums"]) == {"entries", "inside", "eigenfunctions"}


def test_the_times_of_a_solid_of_revolution_are_its_indices(tmp_path):
    """In this cylinder the modes 2 to 5 have M = ±1 and ±2, and so vanish on the axis."""
    parshift.solve("square", revolve="all", order=6, grid=9, index=(3, 6)).save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        for index, mode in zip((3, 4, 5, 6), file["eigenfunctions"], strict=True):
            found = values(read(tmp_path / "r.xdmf", index), "eigenfunction")
            assert np.array_equal(found, mode.ravel())
            assert (abs(mode[:, 0]).max() < 0.01) == (index < 6)
