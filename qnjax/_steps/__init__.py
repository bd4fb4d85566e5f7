"""Step rules: where to evaluate next."""
