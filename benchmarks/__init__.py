"""parshift beside SLEPc, on the same matrices. Started by scripts/benchmark."""
