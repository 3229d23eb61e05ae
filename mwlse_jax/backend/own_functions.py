"""A user's function of one replication: vmapped if JAX can trace it, else called one by one."""

import copy
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params

from mwlse_jax.backend import compilation
from mwlse_jax.backend.outside_values import source_of
from mwlse_jax.backend.settings import own_settings
from mwlse_jax.backend.user_functions import CHANGED_FUNCTION, Identity, identity_of
from mwlse_jax.base.errors import InputError, collecting_warnings

Shape = tuple[int, ...]
# (the user's function, its arguments) to a list of arrays
Caller = Callable[..., Sequence[Any]]
_FACTORIZATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve"}
# Two batched factorisations at once can deadlock a CPU's thread pool; see `one_at_a_time`.
_FACTORIZING = threading.Lock()


class WrongResult(InputError):
    """A function ran, but gave something else than was asked of it."""


def message_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}".rstrip(": ")


def _equations(program: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


@dataclass(frozen=True)
class _Trace:
    digest: str
    identity: Identity = field(hash=False)
    program: ClosedJaxpr = field(compare=False)
    factorizes: bool


def _vmapped(trace: _Trace, *arguments: Array) -> Sequence[Array]:
    # XLA would constant-fold work on the arrays that it reads, slowly and with a loud message.
    opaque = lax.optimization_barrier(list(trace.program.consts))
    return jax.vmap(jaxpr_as_fun(trace.program.replace(consts=opaque)))(*arguments)


@dataclass(frozen=True, eq=False)
class OwnFunction:
    function: Callable[..., Any]
    caller: Caller
    arguments: tuple[tuple[Shape, str], ...]  # their shapes and types
    expected: str | None = None  # the digest that it had before it was sent to a worker

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return OwnFunction, (self.function, self.caller, self.arguments, self.digest)

    def _traced(self) -> _Trace | None:
        """None if it fails, ignores its arguments, or has NumPy's random numbers frozen into it."""
        shapes = [jax.ShapeDtypeStruct(*one) for one in self.arguments]

        def once() -> ClosedJaxpr:
            # A new function each time, which JAX has no trace of.
            program = jax.make_jaxpr(lambda *given: self.caller(self.function, *given))(*shapes)
            return program.replace(consts=copy.deepcopy(program.consts))

        try:
            with own_settings(), collecting_warnings():
                program, again = once(), once()
        except Exception:
            return None
        identity, inner = identity_of([program]), program.jaxpr
        read = {id(one) for step in inner.eqns for one in step.invars} | set(map(id, inner.outvars))
        if identity.digest != identity_of([again]).digest or not read & set(map(id, inner.invars)):
            return None
        factorizes = any(one.primitive.name in _FACTORIZATIONS for one in _equations(program))
        return _Trace(identity.digest, identity, program, factorizes)

    @cached_property
    def trace(self) -> _Trace | None:
        """Tracing may take longer than a study, so it is kept if all that it read is known."""
        source, whole = source_of((self.function, self.caller))
        if not whole:
            return self._traced()
        return compilation.PROGRAMS.get((source, self.arguments), self._traced)

    @cached_property
    def digest(self) -> str:
        return source_of(self.function)[0] if self.trace is None else self.trace.digest

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        with own_settings():
            results = self.caller(self.function, *map(np.array, arguments))
            return [np.asarray(one, float) for one in results]

    @property
    def traced_shapes(self) -> list[Shape]:
        assert self.trace is not None
        return [one.shape for one in self.trace.program.out_avals]

    def shapes(self, probes: Iterable[Sequence[np.ndarray]]) -> list[Shape] | str:
        """Of its results; or the first failure's message, if it fails on all the probes."""
        if self.trace is not None:
            return self.traced_shapes
        messages = []
        for probe in probes:
            try:
                return [one.shape for one in self(*probe)]
            except WrongResult as error:
                raise InputError(str(error)) from None
            except Exception as error:
                messages.append(message_of(error))
        return messages[0] if messages else "no sample to try it on"

    def over(
        self,
        arguments: Sequence[np.ndarray],
        shapes: Sequence[Shape],
        size: int,
        device: jax.Device,
    ) -> tuple[list[np.ndarray], list[str]]:
        """Its stacked results, NaN where it failed or gave fewer; and each failure's message."""
        if self.trace is not None and self.expected not in (None, self.digest):
            raise InputError(CHANGED_FUNCTION)
        count = len(arguments[0])
        results, messages = [np.full((count, *shape), np.nan) for shape in shapes], [""] * count
        if self.trace is not None:
            lanes = [one[np.arange(size) % count] for one in arguments]
            run = partial(compilation.run, _vmapped, (self.trace,), *lanes, device=device)
            with (
                _FACTORIZING
                if self.trace.factorizes and device.platform == "cpu"
                else nullcontext()
            ):
                found = run()
            for whole, part in zip(results, found, strict=False):
                whole[:] = part[:count]
            return results, messages
        for lane, given in enumerate(zip(*arguments, strict=True)):
            try:
                found = self(*given)
                if (got := [one.shape for one in found]) != list(shapes[: len(found)]):
                    raise InputError(f"it returned the shapes {got}, and not {list(shapes)}")
            except Exception as error:
                messages[lane], found = message_of(error), []
            for whole, part in zip(results, found, strict=False):
                whole[lane] = part
        return results, messages
