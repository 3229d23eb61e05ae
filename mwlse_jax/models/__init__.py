"""Mean recursions, their parameters and constraints, families and links."""
