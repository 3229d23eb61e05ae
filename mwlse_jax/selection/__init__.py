"""Choosing a model for the mean from the data."""
