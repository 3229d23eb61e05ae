"""`python -m mwlse_jax` is the `mwlse` command."""

from mwlse_jax.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
