"""What a release promises: names, keywords, flags, JSON keys and the layout of files.

Users' programs rely on every line here. Add to the lists; never remove from them or rename.
"""

import inspect
import json
import re
from importlib.resources import files

import h5py
import pytest

import parshift
from parshift.cli.commands import COMMANDS
from parshift.cli.parsing import parse

PROBLEM = "box=None, invert=False, drawing=None, layer=None, geographic=False"
PROBLEM += ", lattice=None, potential=None, density=None"
PROBLEM += ", diffusion=None, magnetic=None, vector_potential=None, revolve=None"
PROBLEM += ", neumann=None, robin=None, periodic=None, bloch=None, symmetry=None, parameters=None"
GRID = "grid=None, spacing=None"
KEEPING = "checkpoint=None, resume=False"
SIGNATURES = {
    "solve": f"domain, *, {PROBLEM}, {GRID}, lowest=None, index=None, between=None, shift=None, "
    "count=None, solver='auto', tol=None, certify=False, check=False, eigenfunctions=True, "
    f"groups=None, {KEEPING}, order=None, accuracy=None, effort=None, derivatives=False, "
    "start=None, comm=None",
    "sweep": f"domain, *, {PROBLEM}, vary=None, path=None, points=None, {GRID}, lowest=None, "
    "index=None, between=None, shift=None, count=None, solver='auto', tol=None, certify=False, "
    f"check=False, groups=None, {KEEPING}, order=None, accuracy=None, effort=None, "
    "derivatives=False, comm=None",
    "iterate": f"domain, *, {PROBLEM}, {GRID}, shift=None, start=None, steps=None, point=None, "
    "norm='l2', rayleigh_shift=False, keep_symmetry=False, order=None, comm=None",
    "decompose": f"domain, *, function, {PROBLEM}, {GRID}, below=None, capture=None, "
    "shifts=None, solver='auto', projections=True, order=None, comm=None",
    "refine": f"domain, *, {PROBLEM}, lowest=None, index=None, shift=None, accuracy=None, "
    f"grids=None, eigenfunctions=True, {KEEPING}, order=None, effort=None, comm=None",
    "load": "path, *, comm=None",
    "Polygon": "vertices, holes=(), slits=()",
    "Polygon.from_parts": "parts",
    "Implicit": "inside, box",
    "Spectrum.eigenfunction": "self, position",
    "Spectrum.save": "self, path, *, overwrite=False",
    "Spectrum.plot": "self, ax=None, *, view=None, modes=None, section=None",
    "Iteration.eigenfunction": "self",
    "Iteration.projection": "self",
    "Decomposition.projection": "self, position",
    "Decomposition.partial_sum": "self, terms=None",
    "Decomposition.remainder": "self",
    "Refinement.save_levels": "self, path, *, overwrite=False",
    "Refinement.eigenfunction": "self, position",
    **{
        f"{kind}.{name}": parameters
        for kind in ("Spectrum", "Refinement")
        for name, parameters in [
            ("evaluate", "self, position, points"),
            ("gradient", "self, position, points"),
            ("matrix_elements", "self, f"),
            ("volume_rule", "self"),
            ("boundary_rule", "self"),
            ("overlaps", "self, other"),
            ("matrices", "self"),
        ]
    },
}

PROBLEM_FLAGS = "--box --invert --drawing --layer --geographic --potential --density --diffusion"
PROBLEM_FLAGS += " --neumann --robin --periodic --symmetry"
PROBLEM_FLAGS += " --lattice --magnetic --vector-potential --revolve --bloch --set"
OUTPUT_FLAGS = "--json --quiet -o --overwrite --plot --view --modes --section"
FLAGS = {
    "solve": f"{PROBLEM_FLAGS} {OUTPUT_FLAGS} --grid --spacing --lowest --index --between --shift "
    "--count --solver --tol --certify --check --groups --resume --order --accuracy --effort "
    "--derivatives --matrices",
    "sweep": f"{PROBLEM_FLAGS} {OUTPUT_FLAGS} --grid --spacing --lowest --index --between --shift "
    "--count --solver --tol --certify --check --groups --resume --order --accuracy --effort "
    "--derivatives --vary --path --points",
    "iterate": f"{PROBLEM_FLAGS} {OUTPUT_FLAGS} --grid --spacing --shift --start --steps --point "
    "--norm --rayleigh-shift --keep-symmetry --order",
    "decompose": f"{PROBLEM_FLAGS} {OUTPUT_FLAGS} --grid --spacing --function --below --capture "
    "--shifts --solver --order",
    "refine": f"{PROBLEM_FLAGS} {OUTPUT_FLAGS} --lowest --index --shift --accuracy --grids "
    "--resume --order --effort --levels",
    "show": OUTPUT_FLAGS,
    "plot": "-o --overwrite --quiet --view --modes --section",
    "check": "--json --quiet",
    "doctor": "--json --quiet",
}

COMMON_MEMBERS = "grid spacing unknowns ranks seconds warnings failure to_dict save plot"
FUNCTION_MEMBERS = "coordinates inside evaluate gradient matrix_elements"
FUNCTION_MEMBERS += " volume_rule boundary_rule overlaps matrices"
MEMBERS = {
    "spectrum": "eigenvalues indices multiplicities residuals eigenfunction solver certified check "
    f"errors m parameters derivatives derivative_errors {FUNCTION_MEMBERS}",
    "iteration": "eigenvalue history converged rate coefficient point symmetries solver "
    "eigenfunction projection",
    "decomposition": "eigenvalues multiplicities coefficients norm captured projection "
    "partial_sum remainder",
    "refinement": f"eigenvalues errors orders indices levels save_levels eigenfunction "
    f"{FUNCTION_MEMBERS}",
}

# "a.b" is the key b of the object a, or of each object in the list a.
COMMON_KEYS = "ranks seconds warnings grid spacing unknowns"
KEYS = {
    "spectrum": "solver certified eigenpairs.index eigenpairs.eigenvalue eigenpairs.multiplicity "
    "eigenpairs.residual",
    "iteration": "solver eigenvalue converged rate coefficient point symmetries history.step "
    "history.shift history.pointwise history.norm_ratio history.weak_rayleigh history.rayleigh "
    "history.residual",
    "decomposition": "norm captured terms.eigenvalue terms.multiplicity terms.coefficient",
    "refinement": "eigenvalues.index eigenvalues.eigenvalue eigenvalues.error eigenvalues.order "
    "levels.grid levels.spacing levels.eigenvalues",
}
CHECK_KEYS = "check.agrees check.max_relative_difference"

# "a@b" is the attribute b of the group a.
COMMON_LAYOUT = (
    "@format_version @kind @ranks @seconds @unknowns warnings x y inside eigenvalues grid/shape "
    "grid/origin grid/spacing problem@description problem/bounds problem/python_functions "
    "problem/domain@kind problem/domain@description options@grid_chosen options@petsc "
    "versions@parshift versions@python versions@numpy versions@petsc versions@mpi4py versions@mpi "
    "checksums/entries checksums/inside"
)
LAYOUTS = {
    "spectrum": "@solver @certified indices multiplicities residuals residual_scales "
    "eigenfunctions selection@by selection@first selection@last options@solver options@certify "
    "@grid_error checksums/eigenfunctions",
    "iteration": "@solver @converged @rate @coefficient @normalisation indices residuals "
    "eigenfunctions projection point symmetries history/shift history/pointwise "
    "history/norm_ratio history/weak_rayleigh history/rayleigh history/residual options@shift "
    "options@start options@norm options@rayleigh_shift options@keep_symmetry "
    "@grid_error checksums/eigenfunctions checksums/projection",
    "decomposition": "@norm @captured @function multiplicities coefficients projections remainder "
    "options@below options@solver @grid_error checksums/projections checksums/remainder",
    "refinement": "indices errors orders residuals eigenfunctions levels/grid levels/spacing "
    "levels/eigenvalues checksums/eigenfunctions",
}
SPLINE_LAYOUT = (
    "errors options@accuracy spline_coefficients splines@degree splines@penalty splines/refined "
    "splines/grid/shape splines/grid/origin splines/grid/spacing splines/boundary/ends "
    "splines/boundary/series splines/boundary@uncertainty checksums/spline_coefficients "
    "spline_keys checksums/spline_keys"
)


def words(*texts):
    return set(" ".join(texts).split())


def json_keys(record):
    keys = set()
    for key, value in record.items():
        members = value if isinstance(value, list) else [value]
        objects = [member for member in members if isinstance(member, dict)]
        keys |= {f"{key}.{inner}" for each in objects for inner in json_keys(each)} or {key}
    return keys


def layout(file):
    names = {f"@{attribute}" for attribute in file.attrs}

    def visit(name, entry):
        names.update(f"{name}@{attribute}" for attribute in entry.attrs)
        if isinstance(entry, h5py.Dataset):
            names.add(name)

    file.visititems(visit)
    return names


@pytest.fixture(scope="module")
def results():
    return {
        "spectrum": parshift.solve("box:2,1", grid=17, lowest=3),
        "iteration": parshift.iterate("box:2,1", grid=17, shift=5),
        "decomposition": parshift.decompose("box:2,1", grid=17, function="x", below=25),
        "refinement": parshift.refine("box:2,1", lowest=1, grids=[9, 17, 25, 33]),
    }


def test_the_names_of_the_package():
    names = words(
        "solve iterate decompose refine load Polygon Implicit Spectrum Iteration Decomposition",
        "Refinement InputError ConvergenceError sweep Sweep",
    )
    assert set(parshift.__all__) == names
    assert set(dir(parshift)) == names | {"__version__"}
    assert all(getattr(parshift, name).__name__ == name for name in names)
    assert issubclass(parshift.InputError, ValueError)
    assert issubclass(parshift.ConvergenceError, RuntimeError)
    assert parshift.ConvergenceError().result is None
    assert files("parshift").joinpath("py.typed").is_file()
    assert parse(["--version"]) == f"parshift {parshift.__version__}"


@pytest.mark.parametrize("name", SIGNATURES)
def test_keywords_and_their_defaults(name):
    function = parshift
    for part in name.split("."):
        function = getattr(function, part)
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    assert str(bare) == f"({SIGNATURES[name]})"


def test_commands_and_their_flags():
    found = {
        command: set(re.findall(r"(?m)^  (--?[a-z][\w-]*)", parse([command, "--help"])))
        for command in COMMANDS
    }
    assert found == {command: words(flags, "-h") for command, flags in FLAGS.items()}


@pytest.mark.parametrize("kind", MEMBERS)
def test_members_and_json_keys(results, kind):
    result = results[kind]
    assert type(result) is getattr(parshift, kind.capitalize())
    members = {name for name in dir(result) if not name.startswith("_")}
    assert members == words(COMMON_MEMBERS, MEMBERS[kind])
    assert json_keys(result.to_dict()) == words(COMMON_KEYS, KEYS[kind])


@pytest.mark.parametrize("kind", LAYOUTS)
def test_the_layout_of_files(results, kind, tmp_path):
    result = results[kind]
    result.save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        assert layout(file) == words(COMMON_LAYOUT, LAYOUTS[kind])
        assert (file.attrs["format_version"], file.attrs["kind"]) == (1, kind)
        nodes = (17, 33) if kind == "refinement" else (9, 17)
        assert file["y"].shape + file["x"].shape == file["inside"].shape == nodes
        functions = file["projections" if kind == "decomposition" else "eigenfunctions"]
        assert functions.shape == file["eigenvalues"].shape + nodes
    assert parshift.load(tmp_path / "result.h5").to_dict() == result.to_dict()


def test_the_members_keys_and_layout_of_a_sweep(tmp_path):
    result = parshift.sweep("interval", periodic="x", path="[0, 1]", points=2, accuracy=1e-4)
    arrays = "values eigenvalues errors branches indices vectors corners certified failures"
    members = {name for name in dir(result) if not name.startswith("_")}
    assert members == words(COMMON_MEMBERS, arrays, "parameter m derivatives derivative_errors")
    assert json_keys(result.to_dict()) == words(COMMON_KEYS, arrays, "parameter")
    result.save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        assert layout(file) >= words(arrays, "@parameter @subject checksums/entries")
        assert (file.attrs["format_version"], file.attrs["kind"]) == (7, "sweep")


def test_what_a_check_adds(parshift_cli, tmp_path):
    pytest.importorskip("slepc4py")
    spectrum = parshift.solve("box:2,1", grid=17, lowest=3, check=True)
    check = spectrum.check
    assert (check.agrees, check.findings) == (True, [])
    assert check.max_relative_difference < 1e-9
    assert json_keys(spectrum.to_dict()) == words(COMMON_KEYS, KEYS["spectrum"], CHECK_KEYS)
    spectrum.save(tmp_path / "checked.h5")
    with h5py.File(tmp_path / "checked.h5") as file:
        added = layout(file) - words(COMMON_LAYOUT, LAYOUTS["spectrum"])
    assert added == words("check/findings check@max_relative_difference")
    verdict = json.loads(parshift_cli("check", tmp_path / "checked.h5", "--json").stdout)
    assert json_keys(verdict) == words("ranks seconds warnings", CHECK_KEYS)


def test_what_splines_add(tmp_path):
    spectrum = parshift.solve("box:2,1", lowest=3, accuracy=1e-6)
    keys = words(COMMON_KEYS, KEYS["spectrum"], "order eigenpairs.error")
    assert json_keys(spectrum.to_dict()) == keys
    spectrum.save(tmp_path / "splines.h5")
    with h5py.File(tmp_path / "splines.h5") as file:
        assert file.attrs["format_version"] == 5
        expected = words(COMMON_LAYOUT, LAYOUTS["spectrum"], SPLINE_LAYOUT) - {"@grid_error"}
        assert layout(file) == expected


def test_what_walls_add(tmp_path):
    walls = {"neumann": "all", "robin": 1, "periodic": "x", "symmetry": "y:odd"}
    parshift.solve("box:2,1", lowest=3, accuracy=1e-6, **walls).save(tmp_path / "walls.h5")
    with h5py.File(tmp_path / "walls.h5") as file:
        assert file.attrs["format_version"] == 5
        added = layout(file) - words(COMMON_LAYOUT, LAYOUTS["spectrum"], SPLINE_LAYOUT)
    assert added == {
        "splines/kinds",
        "splines@thin_rules",
        *(f"problem/walls@{name}" for name in walls),
    }


def test_the_json_keys_of_doctor(parshift_cli):
    assert json_keys(json.loads(parshift_cli("doctor", "--json").stdout)) == words(
        "ranks seconds warnings findings.name findings.found findings.status findings.advice"
    )
