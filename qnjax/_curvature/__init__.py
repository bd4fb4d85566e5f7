"""Curvature models: what a method knows of the Hessian."""
