"""The ways in. They check options and choose parts, and do no numerics."""
