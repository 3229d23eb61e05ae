"""Forecast hubs: their target data, their rules, and submissions."""
