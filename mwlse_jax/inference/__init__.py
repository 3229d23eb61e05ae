"""Tests, intervals, criteria, the bootstrap, and the summary that shows them."""
