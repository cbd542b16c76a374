"""Files: safe output, and the HDF5 layout that every kind of result shares."""
