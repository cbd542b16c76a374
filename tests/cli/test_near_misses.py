"""A misspelt name is answered with the name that was meant."""

import pytest

import parshift
from parshift.pictures.choice import Choice


@pytest.mark.parametrize(
    ("typed", "answer"),
    [
        ("rom.csv", "did you mean 'Room.csv'"),
        ("room.CSV", "did you mean 'Room.csv'"),
        ("masks/wing.png", "did you mean 'masks/wings.png'"),
        ("hall.csv", "No such file"),
        ("Room.stl", "No such file"),
        ("elsewhere/Room.csv", "No such file"),
        ("Room.xlsx", "save its sheet of vertices as .csv"),
    ],
)
def test_shape_files(typed, answer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "masks").mkdir()
    (tmp_path / "masks" / "wings.png").touch()
    (tmp_path / "Room.csv").touch()
    with pytest.raises(parshift.InputError, match=answer):
        parshift.solve(typed)


def test_views():
    with pytest.raises(parshift.InputError, match="did you mean statistics"):
        Choice("stats").view_for("spectrum")
