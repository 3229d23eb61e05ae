"""What a traced program computes, read from its operations and constants and not from any printed form."""

import hashlib
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Their rules for derivatives are new objects in every trace. Trace the derivative to see what those compute.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_HIDDEN_RULES = object()  # of their higher derivatives
# JAX's notes on shapes and placement, which follow from the operations.
_ONLY_DESCRIBING = ("ShapedArray", "UnspecifiedValue", "Mesh", "AbstractMesh")


class Identity(NamedTuple):
    """Programs with equal identities compute the same."""

    digest: str  # of all that can be read; the same in every process with this version of JAX
    unread: tuple[object, ...]  # the rest, such as callbacks, which compares as it does in JAX's own caches

    @property
    def complete(self) -> bool:
        """Whether the digest alone tells what is computed, and all its derivatives too."""
        return all(type(part).__name__ in _ONLY_DESCRIBING for part in self.unread)


def identity_of(programs: Iterable[ClosedJaxpr | Identity]) -> Identity:
    digest, unread = hashlib.sha256(), []
    for part in _contents(tuple(programs)):
        if part is _HIDDEN_RULES:
            unread.append(part)
            continue
        if not isinstance(part, bytes):
            unread.append(part)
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
    elif isinstance(value, float | complex) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        yield from (f"{array.dtype}{array.shape}".encode(), array.tobytes())
    else:
        yield value


def _operations(program: Any) -> Iterator[object]:
    """JAX keeps a constant beside the program, in an operation, or in a program within it. All three count."""
    numbers: dict[object, int] = {}

    def numbered(atoms: Iterable[Any]) -> list[object]:
        return [
            (atom.val if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers)), atom.aval)
            for atom in atoms
        ]

    yield from _contents((getattr(program, "consts", ()), numbered(program.constvars), numbered(program.invars)))
    for equation in program.eqns:
        name = equation.primitive.name
        settings = [
            (key, value)
            for key, value in sorted(equation.params.items())
            if name not in _WITH_RULES or isinstance(value, ClosedJaxpr | Jaxpr)
        ]
        yield from [_HIDDEN_RULES] * (name in _WITH_RULES)
        yield from _contents((name, settings, numbered(equation.invars), numbered(equation.outvars)))
    yield from _contents(numbered(program.outvars))
