"""The XDMF file, as VTK's own reader sees it."""

import numpy as np
import pytest

import parshift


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
