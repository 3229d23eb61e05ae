"""The estimator, as a function of arrays. `stages.py` has its two stages."""
