"""Derivatives of a solve: of its solution, or of its steps."""
