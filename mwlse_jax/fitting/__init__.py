"""From a model and a data set to the record of a fit."""
