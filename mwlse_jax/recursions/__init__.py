"""Families, links, scans, filters, Jacobians, bounds and starts."""
