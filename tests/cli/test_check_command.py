import json

import h5py
import pytest


@pytest.mark.slow
def test_exit_status_tells_a_sound_file_from_a_damaged_one(parshift_cli, tmp_path):
    path = tmp_path / "r.h5"
    assert parshift_cli("solve", "disk", "--grid", "41", "-o", path).returncode == 0
    sound = parshift_cli("check", path, "--json", ranks=2)
    assert (sound.returncode, json.loads(sound.stdout)["check"]["agrees"]) == (0, True)
    with h5py.File(path, "r+") as file:
        file["eigenvalues"][3] *= 1 + 1e-7
    damaged = parshift_cli("check", path, "--json")
    assert (damaged.returncode, json.loads(damaged.stdout)["check"]["agrees"]) == (1, False)
    assert "the check disagrees" in damaged.stderr
    path.write_bytes(path.read_bytes()[:5000])
    truncated = parshift_cli("check", path)
    assert (truncated.returncode, truncated.stderr.count("\n")) == (2, 1)
