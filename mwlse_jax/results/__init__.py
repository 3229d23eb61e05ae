"""Labelled results: tables, tests, forecasts and plots."""
