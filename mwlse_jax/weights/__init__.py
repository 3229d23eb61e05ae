"""Working variances and correlations, and the weights built from them."""
