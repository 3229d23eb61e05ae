"""Summaries, notes and plots."""
