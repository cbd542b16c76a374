"""parshift beside SLEPc and NGSolve, and tests of its error bars. See scripts/benchmark."""
