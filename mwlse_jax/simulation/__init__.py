"""Copulas and samplers."""
