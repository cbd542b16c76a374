"""The requests that are timed, and the SLEPc set-ups that compete on each."""

from dataclasses import dataclass, replace

from parshift.problem.selection import Between, Indices, Nearest, Selection

EIGSH = "scipy-eigsh"
"""The one peer that is not SLEPc. It is serial, and runs on one rank."""

_INVERT = "-st_type sinvert -st_ksp_type preonly"
# Pivoting outgrows MUMPS's default workspace in 3D; what is not used is never touched.
_MUMPS = (
    f"{_INVERT} -st_pc_type cholesky -st_pc_factor_mat_solver_type mumps -st_mat_mumps_icntl_14 100"
)
_AMF = f"{_MUMPS} -st_mat_mumps_icntl_7 2"
_SLICING = f"{_AMF} -st_mat_mumps_icntl_13 1 -st_mat_mumps_icntl_24 1 -eps_krylovschur_nev 40"

_LOBPCG = "-eps_type lobpcg -st_ksp_type preonly"
_GD = "-eps_type gd"
# SLEPc 3.25 hands BoomerAMG a whole block. PETSc refuses one whose columns are padded, as they are
# on a rank with an odd number of rows, and hypre has no Gauss-Seidel for blocks. A composite of one
# preconditioner costs nothing, and passes the columns on singly, as 3.18 does.
_BY_COLUMNS = "-st_pc_type composite -st_pc_composite_pcs"
_AMG = "-st_sub_0_pc_hypre_boomeramg"
# One Gauss-Seidel sweep each way: half the work of PETSc's default, and still symmetric.
_HYPRE = (
    f"{_BY_COLUMNS} hypre {_AMG}_no_CF 1"
    f" {_AMG}_relax_type_down SOR/Jacobi {_AMG}_relax_type_up backward-SOR/Jacobi"
)
# Coarsening faster keeps the coarse matrices of a 3D problem sparse.
_HYPRE_3D = (
    f"{_HYPRE} {_AMG}_coarsen_type HMIS {_AMG}_interp_type ext+i {_AMG}_P_max 4 {_AMG}_agg_nl 1"
)
_GAMG = "-st_pc_type gamg"

# SLEPc set-ups, as PETSc options. `{ranks}` stands for the rank count.
PEERS = {
    "ks-mumps-amf": _AMF,
    "ks-mumps-pord": f"{_MUMPS} -st_mat_mumps_icntl_7 4",
    "ks-mumps-scotch": f"{_MUMPS} -st_mat_mumps_icntl_7 3",
    "ks-cholmod": (
        f"{_INVERT} -st_pc_type redundant -st_redundant_pc_type cholesky"
        " -st_redundant_pc_factor_mat_solver_type cholmod"
    ),
    "lobpcg-hypre": f"{_LOBPCG} {_HYPRE}",
    "lobpcg-hypre-3d": f"{_LOBPCG} {_HYPRE_3D}",
    "lobpcg-gamg": f"{_LOBPCG} {_GAMG}",
    # On several ranks, PETSc 3.25's GAMG crashes on a block.
    "lobpcg-gamg-columns": f"{_LOBPCG} {_BY_COLUMNS} gamg",
    "gd-hypre": f"{_GD} {_HYPRE}",
    "gd-hypre-3d": f"{_GD} {_HYPRE_3D}",
    "gd-gamg": f"{_GD} {_GAMG}",
    "slicing": _SLICING,
    "slicing-partitioned": f"{_SLICING} -eps_krylovschur_partitions {{ranks}}",
    # On a small plane grid PETSc's own factors solve ten times as fast as MUMPS's. They don't
    # pivot, so the eigenvalues need a tighter tolerance to be right.
    "slicing-partitioned-petsc": (
        f"{_INVERT} -st_pc_type cholesky -st_pc_factor_mat_solver_type petsc"
        " -st_pc_factor_mat_ordering_type nd -eps_krylovschur_nev 40 -eps_tol 1e-8"
        " -eps_krylovschur_partitions {ranks}"
    ),
}


@dataclass(frozen=True)
class Case:
    name: str
    domain: str
    grid: int
    selection: Selection
    peers: tuple[str, ...]  # keys of PEERS, the fastest known first
    potential: str | None = None
    diffusion: str | None = None
    box: str | None = None
    # The peers get this shift, a little below the lowest eigenvalue, as if a coarse solve had
    # found it. parshift is not told.
    bottom: float = 0.0

    def shrunk(self, factor: int) -> "Case":
        """The same request with `factor` times the spacing."""
        selection = self.selection
        if isinstance(selection, Between):  # keep its share of the spectrum
            selection = Between(selection.low / factor**2, selection.high / factor**2)
        return replace(self, grid=(self.grid - 1) // factor + 1, selection=selection)

    @property
    def arguments(self) -> list[str]:
        """As `parshift solve` takes them."""
        match self.selection:
            case Indices(1, last):
                flags = ["--lowest", str(last)]
            case Nearest(shift, 1):
                flags = ["--shift", str(shift)]
            case Between(low, high):
                flags = ["--between", str(low), str(high)]
            case _:
                raise ValueError(f"no peer is set up for {self.selection}")
        given = {"box": self.box, "diffusion": self.diffusion, "potential": self.potential}
        problem = [f"--{name}={text}" for name, text in given.items() if text]
        return [self.domain, *problem, "--grid", str(self.grid), *flags]


_SHIFT = ("ks-mumps-amf", "ks-mumps-pord", "ks-mumps-scotch")
_SHIFT_3D = ("ks-mumps-scotch", "ks-mumps-pord")
_LOWEST = (
    "lobpcg-hypre",
    "ks-cholmod",
    "lobpcg-gamg",
    "lobpcg-gamg-columns",
    "gd-hypre",
    "gd-gamg",
    "ks-mumps-amf",
    EIGSH,
)
# Krylov-Schur is quicker, but misses a copy of the L-shape's double eigenvalue.
_LOWEST_SIMPLE = ("ks-cholmod", *(peer for peer in _LOWEST if peer != "ks-cholmod"))
_LOWEST_3D = ("lobpcg-hypre-3d", "lobpcg-gamg", "lobpcg-gamg-columns", "gd-hypre-3d", "gd-gamg")
_HARD = ("ks-cholmod", "lobpcg-hypre", "gd-hypre", "ks-mumps-amf")
_MANY = ("ks-cholmod", "ks-mumps-amf", "lobpcg-hypre")
_HARD_3D = ("lobpcg-hypre-3d", "gd-hypre-3d")
_INTERVAL = ("slicing-partitioned-petsc", "slicing-partitioned", "slicing")

HOLES = "hypot(mod(18*x,1)-0.5,mod(18*y,1)-0.5)>0.1"
STIFF_ROD = "where(hypot(x-0.4,y-0.55)<0.15,1e3,1)"
# Three unequal lobes, with no symmetry.
_LOBED = "r<1+0.2*cos(3*atan2(y,x))+0.1*sin(2*atan2(y,x)+1)"
_WELL = "-600*exp(-((x-4)^2+(y-4)^2)/0.5)"
# A hash of the cell's position gives each of 80 x 80 cells a value between 0 and 1e5.
RANDOM = "1e5*mod(43758.5453*sin(12.9898*floor(80*x)+78.233*floor(80*y)),1)"

CASES = {
    case.name: case
    for case in (
        Case("square-shift", "square", 2000, Nearest(177.55), _SHIFT),
        Case("lshape-lowest", "lshape", 1025, Indices(1, 10), _LOWEST),
        Case("lshape-shift", "lshape", 2049, Nearest(1000), _SHIFT),
        Case("fichera-lowest", "fichera", 97, Indices(1, 10), _LOWEST_3D),
        Case("fichera-shift", "fichera", 97, Nearest(100), _SHIFT_3D),
        Case("lshape-between", "lshape", 257, Between(0, 4400), _INTERVAL),
        Case("lshape-hundred", "lshape", 1025, Indices(1, 100), _MANY),
        Case("curved-shift", "stadium", 2001, Nearest(300), _SHIFT),
        Case(
            "potential-lowest", "disk", 801, Indices(1, 10), _LOWEST_SIMPLE, "200*(x-0.2)^2+80*y^4"
        ),
        Case("curved-lowest", _LOBED, 1001, Indices(1, 8), _LOWEST_SIMPLE, box="-1:1.35,-1.15:1.2"),
        Case("prime-lowest", "lshape", 1022, Indices(1, 10), _LOWEST),
        Case("perforated", HOLES, 1200, Indices(1, 6), _HARD, box="0:1,0:1", bottom=1750),
        Case("contrast", "cube", 201, Indices(1, 5), _HARD_3D, diffusion=STIFF_ROD),
        Case("well", "box:8,8", 769, Indices(1, 60), _MANY, _WELL, "0.5", bottom=-560),
        Case("disorder", "square", 1002, Indices(1, 10), _HARD, RANDOM, bottom=19_000),
    )
}
