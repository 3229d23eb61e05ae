"""All that knows about XLA: compilation, loops for small matrices, and tracing users' functions."""
