# SHIM: benchmarks/timing.py should patch `TILED_SIZES` of parshift.linalg.mumps.
import sys

from parshift.linalg import mumps

sys.modules[__name__] = mumps
