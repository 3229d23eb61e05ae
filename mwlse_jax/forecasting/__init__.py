"""Filters, predictive distributions, forecasts and backtests, as functions of a `FittedModel`."""
