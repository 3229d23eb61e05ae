"""A file or a folder a model: what the user states, and its recursion."""
