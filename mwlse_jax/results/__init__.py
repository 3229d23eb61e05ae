"""The public result classes. They hold data and delegate; only the entry points import them."""
