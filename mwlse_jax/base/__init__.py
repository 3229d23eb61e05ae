"""Errors, statuses, labels, array checks and atomic files."""
