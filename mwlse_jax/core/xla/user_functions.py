"""Users' functions inside compiled code, and telling whether two of them compute the same.

A function is known by the operations and constants of its trace. A printed form would leave out
large tables.
"""

import copy
import hashlib
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import Enum
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.xla.settings import own_settings, without_mesh

# Their rules for derivatives are new objects in every trace. Trace the derivative to see what those
# compute.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_HIDDEN_RULES = object()  # of their higher derivatives
# JAX's notes on shapes and placement, which follow from the operations.
_ONLY_DESCRIBING = ("ShapedArray", "UnspecifiedValue", "Mesh", "AbstractMesh")


class Identity(NamedTuple):
    """Programs with equal identities compute the same."""

    digest: str  # of all that can be read; the same in every process with this version of JAX
    # The rest, such as callbacks, which is compared as in JAX's own caches.
    unread: tuple[object, ...]

    @property
    def complete(self) -> bool:
        """Whether the digest alone tells what is computed, and all its derivatives too."""
        return all(type(part).__name__ in _ONLY_DESCRIBING for part in self.unread)


def identity_of(programs: Iterable[ClosedJaxpr | Identity]) -> Identity:
    digest, unread = hashlib.sha256(), []
    for part in _contents(tuple(programs)):
        if not isinstance(part, bytes):
            unread.append(part)
            if part is _HIDDEN_RULES:
                continue
            part = type(part).__name__.encode()
        digest.update(len(part).to_bytes(8) + part)
    return Identity(digest.hexdigest(), tuple(unread))


def _contents(value: Any) -> Iterator[object]:
    """Bytes for whatever can be read, and other objects as they are."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield from _operations(value)
    elif isinstance(value, tuple | list):
        yield f"sequence of {len(value)}".encode()
        for part in value:
            yield from _contents(part)
    elif value is None or isinstance(value, str | int | np.dtype | Enum):
        yield repr(value).encode()
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _contents((str(value.dtype), jax.random.key_data(value)))
    elif isinstance(value, float | complex) or (
        hasattr(value, "__array__") and not isinstance(value, type)
    ):
        array = np.asarray(value)
        yield from (f"{array.dtype}{array.shape}".encode(), array.tobytes())
    else:
        yield value


def _operations(program: Any) -> Iterator[object]:
    """JAX keeps a constant beside the program, in an operation, or in a program within it.

    All three count.
    """
    numbers: dict[object, int] = {}

    def numbered(atoms: Iterable[Any]) -> list[object]:
        return [
            (
                one.val if isinstance(one, Literal) else numbers.setdefault(one, len(numbers)),
                one.aval,
            )
            for one in atoms
        ]

    yield from _contents(
        (getattr(program, "consts", ()), numbered(program.constvars), numbered(program.invars))
    )
    for equation in program.eqns:
        name = equation.primitive.name
        settings = [
            (key, value)
            for key, value in sorted(equation.params.items())
            if name not in _WITH_RULES or isinstance(value, ClosedJaxpr | Jaxpr)
        ]
        yield from [_HIDDEN_RULES] * (name in _WITH_RULES)
        yield from _contents(
            (name, settings, numbered(equation.invars), numbered(equation.outvars))
        )
    yield from _contents(numbered(program.outvars))


def equations(program: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _with_constants(part: Any, new: Callable[[np.ndarray], np.ndarray]) -> Any:
    """A program, or a part of one, with `new(constant)` for each of its numbers and arrays."""
    inner = partial(_with_constants, new=new)

    def replaced(value: Any, kind: Any) -> Any:
        is_key = jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key)
        return value if is_key else new(np.asarray(value, kind.dtype))

    if isinstance(part, Literal):
        return Literal(replaced(part.val, part.aval), part.aval)
    if type(part) in (tuple, list):
        return type(part)(map(inner, part))
    if not isinstance(part, ClosedJaxpr | Jaxpr):
        return part
    jaxpr: Any = getattr(part, "jaxpr", part)
    steps = [
        one.replace(invars=inner(one.invars), params={k: inner(v) for k, v in one.params.items()})
        for one in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(eqns=steps, outvars=inner(list(jaxpr.outvars)))
    if not isinstance(part, ClosedJaxpr):
        return jaxpr
    kinds = [one.aval for one in jaxpr.constvars]
    return ClosedJaxpr(jaxpr, list(map(replaced, part.consts, kinds)))


@contextmanager
def explaining_failure(usage: str) -> Iterator[None]:
    """A failure to trace a user's function becomes an error that shows its `usage`."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:  # JAX's own are among them
        cause = next(iter(str(error).splitlines()), type(error).__name__).rstrip(".")
        remedy = "Write it with jax.numpy, and with jnp.where in place of if."
        if usage.startswith("step") and not type(error).__module__.startswith("jax"):
            remedy = (
                "It takes a fifth argument exactly if the model has state=, and x is None without "
                "exog. A part of the state that it indexes must be given as an array. " + remedy
            )
        raise InputError(f"The function {usage} failed: {cause}. {remedy}") from error


def call_traced(
    usage: str, function: Callable[..., Array], like: Array, *arguments: Array | None
) -> Array:
    """function(like, *arguments) in the type of `like`."""
    with explaining_failure(usage):
        return jnp.asarray(function(like, *arguments), like.dtype)


Shapes = tuple[tuple[int, ...] | None, ...]  # of a function's arguments; None stands for None


def _traced(function: Callable[..., Array], shapes: Shapes, dtype: str) -> ClosedJaxpr:
    """With copies of the arrays that it reads, which the user may go on to change in place."""
    arguments = [None if shape is None else jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    program = jax.make_jaxpr(lambda *given: jnp.asarray(function(*given)))(*arguments)
    return program.replace(consts=copy.deepcopy(program.consts))


def _derivative(program: ClosedJaxpr) -> ClosedJaxpr:
    arguments = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in program.in_avals]
    return jax.make_jaxpr(lambda *at: jax.jvp(jaxpr_as_fun(program), at, at))(*arguments)


def _identity_with_derivatives(programs: Iterable[ClosedJaxpr]) -> Identity:
    identities = []
    for program in programs:
        derivatives = []
        # A variance function need not have one.
        with own_settings(), without_mesh(), suppress(Exception):
            derivatives.append(_derivative(program))
        identities.append(identity_of([program, *derivatives]))
    # What could not be traced equals nothing else.
    return identity_of(identities) if identities else Identity("untraced", (object(),))


class _UnseenCalls(threading.local):
    count = 0  # of users' functions that ran in a way that their snapshots had not traced


UNSEEN_CALLS = _UnseenCalls()


CHANGED_FUNCTION = (
    "A function of yours computes something else than it did before it was pickled, or sent to "
    "the workers. Its code has changed, or an outside value that steers it. Restore that, or pass "
    "the value with functools.partial."
)
# The constants of a function's traces, and the digest of those traces with them.
Constants = tuple[list[np.ndarray], str]


class Snapshot:
    """A user's function as it computes now, with the outside values that it reads.

    Two snapshots are equal if they compute the same, so compiled code is reused exactly when that
    is right, and a fit goes on using the values that it was fitted with.
    """

    def __init__(
        self,
        function: Callable[..., Array],
        signatures: Sequence[Shapes],
        expected: str | None = None,
        constants: Constants | None = None,
    ) -> None:
        self.function, self.signatures, self._changed = function, tuple(signatures), False
        programs = {}
        for shapes, dtype in itertools.product(self.signatures, ("float64", "float32")):
            # The function may suit another of the signatures. If none, the call itself will report
            # its error.
            with own_settings(), without_mesh(), suppress(Exception):
                program = _traced(function, shapes, dtype)
                identity_of([program])  # fails if it reads a value of an outer trace
                programs[shapes, dtype] = program
        self._programs, self.identity = programs, _identity_with_derivatives(programs.values())
        if expected is not None:
            self.expect(expected, constants)

    def _rebuilt(self, new: Callable[[np.ndarray], np.ndarray]) -> dict[Any, ClosedJaxpr]:
        return {key: _with_constants(one, new) for key, one in self._programs.items()}

    @cached_property
    def constants(self) -> Constants:
        """All that it used of the values that it read, which is what a pickle keeps of them."""
        found: list[np.ndarray] = []
        programs = self._rebuilt(lambda value: found.append(value) or value)  # type: ignore[func-returns-value]
        return found, _identity_with_derivatives(programs.values()).digest

    def expect(self, digest: str | None, constants: Constants | None) -> None:
        """Compute what an earlier snapshot did: as it is, or with that one's constants.

        If neither does, calls are refused. There is no `digest` if that one had another JAX.
        """
        if digest == self.digest:
            return
        if constants is not None:
            with suppress(Exception):  # they need not suit today's operations
                values = iter(constants[0])
                programs = self._rebuilt(lambda _: next(values))
                identity = _identity_with_derivatives(programs.values())
                if identity.digest == constants[1]:
                    self._programs, self.identity = programs, identity
                    return
        if digest is not None:
            # It then equals nothing, or a program of today's function would run without a call.
            self._changed, self.identity = True, Identity(digest, (object(),))

    @property
    def digest(self) -> str:
        """For comparing across processes.

        A different digest proves a change; an equal one says nothing about callbacks.
        """
        return self.identity.digest

    def __call__(self, *arguments: Array | None) -> Array:
        if self._changed:
            raise InputError(CHANGED_FUNCTION)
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
        return Snapshot, (self.function, self.signatures, self.digest, self.constants)
