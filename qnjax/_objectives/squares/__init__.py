"""A sum of squares, or of a loss of them, with the factor of its Jacobian."""
