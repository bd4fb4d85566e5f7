"""The line searches."""
