"""Noticing a fork after JAX has started. The package imports this at once, since a fork can precede any call."""

import os
import sys

from mwlse_jax.base.errors import InputError

_forked_after_start = False


def _note_fork() -> None:
    global _forked_after_start
    # JAX has no public way to ask this without starting itself.
    _forked_after_start = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def require_unforked() -> None:
    if _forked_after_start:
        raise InputError(
            "JAX was already running when this process was forked, and would hang here. Start the workers with "
            'multiprocessing.get_context("spawn").Pool(), or use fit_batch or monte_carlo, which use all cores.'
        )
