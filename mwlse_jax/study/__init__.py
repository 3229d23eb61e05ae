"""Monte Carlo experiments and their checkpoints."""
