"""Tests, criteria, diagnostics and the bootstrap, as functions of a `FittedModel`."""
