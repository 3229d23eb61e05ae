"""Tables in memory: their time labels, their layout, and whether a model can take them."""
