"""Users' functions inside compiled code."""

import copy
import itertools
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from mwlse_jax.backend.identity import Identity, identity_of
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


def _traced(function: Callable[..., Array], shapes: Shapes, dtype: str) -> ClosedJaxpr:
    """With copies of the arrays that it reads, which the user may go on to change in place."""
    arguments = [None if shape is None else jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    program = jax.make_jaxpr(lambda *given: jnp.asarray(function(*given)))(*arguments)
    return program.replace(consts=copy.deepcopy(program.consts))


def _derivative(program: ClosedJaxpr) -> ClosedJaxpr:
    arguments = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in program.in_avals]
    return jax.make_jaxpr(lambda *at: jax.jvp(jaxpr_as_fun(program), at, at))(*arguments)


class _UnseenCalls(threading.local):
    count = 0  # of users' functions that ran in a way that their snapshots had not traced


UNSEEN_CALLS = _UnseenCalls()


class Snapshot:
    """A user's function as it computes now, with the outside values that it reads.

    Two snapshots are equal if they compute the same, so compiled code is reused exactly when that is right, and a fit
    goes on using the values that it was fitted with.
    """

    def __init__(
        self, function: Callable[..., Array], signatures: Sequence[Shapes], expected: str | None = None
    ) -> None:
        self.function, self.signatures, self._expected = function, tuple(signatures), expected
        self._programs: dict[tuple[Shapes, str], ClosedJaxpr] = {}
        identities = []
        for shapes, dtype in itertools.product(self.signatures, ("float64", "float32")):
            # The function may suit another of the signatures. If none, the call itself will report its error.
            with own_settings(), suppress(Exception):
                program, derivatives = _traced(function, shapes, dtype), []
                with suppress(Exception):  # a variance function need not have one
                    derivatives.append(_derivative(program))
                identities.append(identity_of([program, *derivatives]))
                self._programs[shapes, dtype] = program
        # What could not be traced equals nothing else.
        self.identity = identity_of(identities) if identities else Identity("untraced", (object(),))

    @property
    def digest(self) -> str:
        """For other processes. One that differs proves a change; one that is equal leaves callbacks unchecked."""
        return self.identity.digest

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
            UNSEEN_CALLS.count += 1
            return self.function(*arguments)
        return jaxpr_as_fun(program)(*given)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Snapshot, (self.function, self.signatures, self.digest)
