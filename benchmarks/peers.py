"""SLEPc set-ups, as PETSc options. `{ranks}` stands for the rank count."""

_INVERT = "-st_type sinvert -st_ksp_type preonly"
# Pivoting outgrows MUMPS's default workspace in 3D; what is not used is never touched.
_MUMPS = (
    f"{_INVERT} -st_pc_type cholesky -st_pc_factor_mat_solver_type mumps -st_mat_mumps_icntl_14 100"
)
_AMF = f"{_MUMPS} -st_mat_mumps_icntl_7 2"
_SLICING = f"{_AMF} -st_mat_mumps_icntl_13 1 -st_mat_mumps_icntl_24 1 -eps_krylovschur_nev 40"

_LOBPCG = "-eps_type lobpcg -st_ksp_type preonly"
_GD = "-eps_type gd"
_AMG = "-st_pc_hypre_boomeramg"
# One Gauss-Seidel sweep each way: half the work of PETSc's default, and still symmetric.
_HYPRE = (
    f"-st_pc_type hypre {_AMG}_no_CF 1"
    f" {_AMG}_relax_type_down SOR/Jacobi {_AMG}_relax_type_up backward-SOR/Jacobi"
)
# Coarsening faster keeps the coarse matrices of a 3D problem sparse.
_HYPRE_3D = (
    f"{_HYPRE} {_AMG}_coarsen_type HMIS {_AMG}_interp_type ext+i {_AMG}_P_max 4 {_AMG}_agg_nl 1"
)
_GAMG = "-st_pc_type gamg"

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
    "gd-hypre": f"{_GD} {_HYPRE}",
    "gd-hypre-3d": f"{_GD} {_HYPRE_3D}",
    "gd-gamg": f"{_GD} {_GAMG}",
    "slicing": _SLICING,
    "slicing-partitioned": f"{_SLICING} -eps_krylovschur_partitions {{ranks}}",
}
