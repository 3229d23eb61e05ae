"""From data to a fit: `fit`, `fit_batch`, and the record that the other capabilities read."""
