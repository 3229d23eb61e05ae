"""Forecasts, filters and backtests."""
