"""Losses, their derivatives, the stages and the covariances."""
