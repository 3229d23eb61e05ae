"""Families, and the distributions that simulations and forecasts draw from."""
