"""Users' functions inside compiled code."""

import hashlib
import itertools
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress

import jax
import jax.extend
import jax.numpy as jnp
from jax import Array

from mwlse_jax.backend.settings import own_settings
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


Shapes = tuple[tuple[int, ...] | None, ...]  # of a function's arguments; None stands for None


class Snapshot:
    """A user's function as it computes now, with the outside values that it reads.

    Two snapshots are equal if they compute the same, so compiled code is reused exactly when that is right, and a fit
    goes on using the values that it was fitted with.
    """

    def __init__(
        self, function: Callable[..., Array], signatures: Sequence[Shapes], expected: str | None = None
    ) -> None:
        self.function, self.signatures, self._expected = function, tuple(signatures), expected
        self._programs: dict[tuple[Shapes, str], jax.extend.core.ClosedJaxpr] = {}
        texts = []
        for shapes, dtype in itertools.product(self.signatures, ("float64", "float32")):
            arguments = [None if shape is None else jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
            # The function may suit another of the signatures. If none, the call itself will report its error.
            with own_settings(), suppress(Exception):
                traced = jax.jit(lambda *given: jnp.asarray(function(*given))).trace(*arguments)
                texts += [traced.lower(lowering_platforms=("cpu",)).as_text()] if dtype == "float64" else []
                self._programs[shapes, dtype] = traced.jaxpr
        self.digest = hashlib.sha256("".join(texts).encode()).hexdigest() if texts else uuid.uuid4().hex

    def __call__(self, *arguments: Array | None) -> Array:
        if self._expected not in (None, self.digest) and self._programs:
            raise InputError(
                "A function of yours computes something else on the workers than here. It probably reads a global "
                "value that they do not have; pass that with functools.partial."
            )
        given = [argument for argument in arguments if argument is not None]
        shapes = tuple(None if argument is None else argument.shape for argument in arguments)
        program = self._programs.get((shapes, given[0].dtype.name))
        if program is None or len({argument.dtype for argument in given}) > 1:
            return self.function(*arguments)
        return jax.core.eval_jaxpr(program.jaxpr, program.consts, *given)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Snapshot, (self.function, self.signatures, self.digest)
