"""What a solve tells its user, while it runs and afterwards."""
