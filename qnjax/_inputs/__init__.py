"""From the user's values to checked arrays and traced functions."""
