"""A fit from start to end: the data set, its checks, and the record that is kept."""
