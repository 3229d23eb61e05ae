"""The wing for tables from outside: files, shapes and dates. The engine knows nothing of it."""
