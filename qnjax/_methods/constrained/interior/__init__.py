"""The interior-point method, on the exact Hessian of the Lagrangian or on secant pairs."""
