"""What bhm-mpi adds to the paper's method. None of it runs with `acceptance="paper"`."""
