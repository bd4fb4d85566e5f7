"""The one loop, and what stands between it and the user."""
