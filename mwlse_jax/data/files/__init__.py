"""Reading tables of series from files as people save them."""
