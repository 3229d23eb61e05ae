"""All that knows about XLA: its settings, compiling and caching, and batches."""
