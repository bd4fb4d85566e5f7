"""The step of sequential quadratic programming."""
