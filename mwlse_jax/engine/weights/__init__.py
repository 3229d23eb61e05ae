"""The working covariance, and the weights that are its inverse."""
