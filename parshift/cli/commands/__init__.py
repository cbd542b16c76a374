"""One module a command, imported only when it is run.

Each has `EXAMPLE`, `COMPUTES` (whether it needs PETSc), `add_flags(parser)` and
`run(flags, comm)`, which returns a `Report`.
"""

COMMANDS = {
    "solve": "compute eigenvalues and eigenfunctions of a domain",
    "iterate": "run inverse iteration from one start function, step by step",
    "decompose": "project a function on the eigenspaces",
    "refine": "extrapolate over grids to the continuous eigenvalues, with error bars",
    "show": "print a result file as the command that wrote it did",
    "plot": "draw a result file as a picture",
    "check": "verify a result file, by its residuals and against SLEPc",
    "doctor": "examine the installation, and try a tiny solve and write",
}
