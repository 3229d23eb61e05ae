"""The linear models, in which the past acts through matrices A and B."""
