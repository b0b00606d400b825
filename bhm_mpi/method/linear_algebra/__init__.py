"""How the least squares are solved in a time that is linear in the bins."""
