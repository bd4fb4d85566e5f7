"""`curve_fit`: its inputs, its error bars and its report."""
