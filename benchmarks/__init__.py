"""parshift beside SLEPc and NGSolve, and tests of its error bars. See scripts/benchmark."""

from parshift.blas import default_to_widest_kernels

default_to_widest_kernels()  # The peers inherit this, so that none has a slower BLAS than ours.
