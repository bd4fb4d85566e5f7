"""What tells one traced function from another, and what a trace says of its surroundings."""
