"""SciPy's ways of saying things, in our terms. None of this imports its optimizers."""
