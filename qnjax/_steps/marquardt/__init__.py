"""Levenberg and Marquardt's rule, as a trust region."""
