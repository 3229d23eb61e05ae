"""Predictive distributions, which are fitted to residuals. They work in NumPy."""
