"""Files: HDF5, text tables, and those of the C++ program of the paper's authors."""
