"""Calling a user's function while JAX traces it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.base.errors import InputError


def call_traced(usage: str, function: Callable[..., Array], like: Array, *arguments: Array | None) -> Array:
    """function(like, *arguments) in the type of `like`. A failure becomes an error that shows `usage`."""
    try:
        return jnp.asarray(function(like, *arguments), like.dtype)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError, ValueError, IndexError) as error:
        cause = next(iter(str(error).splitlines()), type(error).__name__).rstrip(".")
        raise InputError(
            f"The function {usage} failed: {cause}. Write it with jax.numpy, and with jnp.where in place of if."
        ) from error
