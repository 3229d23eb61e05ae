"""The distributions that forecasts and bootstraps draw from."""
