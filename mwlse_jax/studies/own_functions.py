"""A user's function of one replication: vmapped if its trace does what it does, else called.

It is traced anew for each study, so nothing is assumed about what it reads. Its compiled program is
found by the trace's operations and constants.
"""

import copy
import os
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from types import FrameType
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from mwlse_jax.core.errors import InputError, collecting_warnings
from mwlse_jax.core.xla import compilation
from mwlse_jax.core.xla.settings import own_settings, without_mesh
from mwlse_jax.core.xla.user_functions import CHANGED_FUNCTION, Identity, equations, identity_of

Shape = tuple[int, ...]
# (the user's function, its arguments) to a list of arrays
Caller = Callable[..., Sequence[Any]]
_FACTORIZATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve"}
# Two batched factorisations at once can deadlock a CPU's thread pool; see `one_at_a_time`.
_FACTORIZING = threading.Lock()
_COMPARED, _ROUNDING = 3, 1e-5  # samples on which a trace must agree with a call, and how closely
_OURS = tuple(os.path.dirname(path) + os.sep for path in (jax.__file__, os.path.dirname(__file__)))
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")) + (
    "<fro",
)
_TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class WrongResult(InputError):
    """A function ran, but gave something else than was asked of it."""


def message_of(error: Exception) -> str:
    """For a replication's failure. One of the machine is raised again, so that a rerun retries."""
    if isinstance(error, MemoryError | OSError) or str(error).startswith("RESOURCE_EXHAUSTED"):
        raise error
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}".rstrip(": ")


@contextmanager
def _watching_exceptions() -> Iterator[list[type]]:
    """Lists those that reach the user's code in this thread, and a tracer's in any library."""
    seen, before = list[type](), sys.gettrace()

    def watch(frame: FrameType, event: str, detail: tuple[type, ...]) -> Any:
        if event == "exception" and not issubclass(detail[0], StopIteration | GeneratorExit):
            theirs = not frame.f_code.co_filename.startswith(_LIBRARIES)
            seen.extend([detail[0]] * (theirs or issubclass(detail[0], _TRACER_ERRORS)))
        frame.f_trace_lines = False
        return None if frame.f_code.co_filename.startswith(_OURS) else watch

    sys.settrace(watch)
    try:
        yield seen
    finally:
        sys.settrace(before)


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


def _agree(called: np.ndarray, traced: np.ndarray) -> bool:
    scale = np.abs(called[np.isfinite(called)]).max(initial=0)
    return np.allclose(traced, called, _ROUNDING, _ROUNDING**2 * scale, equal_nan=True)


@dataclass(eq=False)
class OwnFunction:
    function: Callable[..., Any]
    caller: Caller
    arguments: tuple[tuple[Shape, str], ...]  # their shapes and types
    # The digest of the trace that `check` found to be true. Without one it is called plainly.
    digest: str | None = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return OwnFunction, (self.function, self.caller, self.arguments, self.digest)

    def _traced(self) -> _Trace | None:
        shapes = [jax.ShapeDtypeStruct(*one) for one in self.arguments]
        try:
            with own_settings(), without_mesh(), collecting_warnings():
                # A new function each time, which JAX has no trace of.
                program = jax.make_jaxpr(lambda *given: self.caller(self.function, *given))(*shapes)
        except Exception:
            return None
        program = program.replace(consts=copy.deepcopy(program.consts))
        identity = identity_of([program])
        factorizes = any(one.primitive.name in _FACTORIZATIONS for one in equations(program))
        return _Trace(identity.digest, identity, program, factorizes)

    @cached_property
    def trace(self) -> _Trace | None:
        return self._traced()

    @property
    def traced_shapes(self) -> list[Shape]:
        assert self.trace is not None
        return [one.shape for one in self.trace.program.out_avals]

    @property
    def reads_its_arguments(self) -> bool:
        assert self.trace is not None
        inner = self.trace.program.jaxpr
        read = {id(one) for step in inner.eqns for one in step.invars} | set(map(id, inner.outvars))
        return bool(read & set(map(id, inner.invars)))

    def check(
        self, probes: Callable[[], Sequence[np.ndarray]], size: int, device: jax.Device
    ) -> None:
        """Trust the trace if nothing was caught in making it, and it agrees with plain calls.

        `probes` gives the arguments of some real replications. The verdict on the same code with
        the same trace is kept.
        """

        def is_true() -> bool:
            with _watching_exceptions() as caught:
                again = self._traced()
            if caught or again is None or self.trace is None or again.digest != self.trace.digest:
                return False
            arguments = [one[:_COMPARED] for one in probes()]
            traced = self._side_by_side(arguments, size, device)
            for lane, given in enumerate(zip(*arguments, strict=True)):
                called, own = self._attempt(given)[0], [one[lane] for one in traced]
                if not called and not (own and np.isfinite(own[0]).all()):
                    continue  # it fails either way
                if [one.shape for one in called] != self.traced_shapes or not all(
                    map(_agree, called, own)
                ):
                    return False
            return True

        if self.trace is not None:
            inner = getattr(self.function, "func", self.function)
            key: Any = (self.trace, getattr(inner, "__code__", type(inner)))
            self.digest = self.trace.digest if compilation.PROGRAMS.get(key, is_true) else None

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """On NumPy's arrays; or if it is written for JAX's and fails on those, on JAX's."""
        with own_settings(), without_mesh():
            try:
                results = self.caller(self.function, *map(np.array, arguments))
            except (AttributeError, IndexError, *_TRACER_ERRORS):
                if self.trace is None:
                    raise
                results = self.caller(self.function, *map(jax.numpy.asarray, arguments))
            return [np.asarray(one, float) for one in results]

    def _attempt(self, arguments: Sequence[np.ndarray]) -> tuple[list[np.ndarray], str]:
        try:
            with collecting_warnings():
                return self(*arguments), ""
        except Exception as error:
            return [], message_of(error)

    def shapes(self, probes: Callable[[], Sequence[np.ndarray]]) -> list[Shape] | str:
        """Of its results; or the first failure's message, if it fails on all the probes."""
        if self.digest is not None:
            return self.traced_shapes
        messages = []
        for probe in zip(*probes(), strict=True):
            try:
                return [one.shape for one in self(*probe)]
            except WrongResult as error:
                raise InputError(str(error)) from None
            except Exception as error:
                messages.append(message_of(error))
        return messages[0] if messages else "no sample to try it on"

    def _side_by_side(
        self, arguments: Sequence[np.ndarray], size: int, device: jax.Device
    ) -> list[np.ndarray]:
        assert self.trace is not None
        count, parts = len(arguments[0]), []
        alone = self.trace.factorizes and device.platform == "cpu"
        for first in range(0, count, size):
            lanes = [one[(first + np.arange(size)) % count] for one in arguments]
            with _FACTORIZING if alone else nullcontext():
                parts.append(compilation.run(_vmapped, (self.trace,), *lanes, device=device))
        return [np.concatenate(one)[:count] for one in zip(*parts, strict=True)]

    def over(
        self,
        arguments: Sequence[np.ndarray],
        shapes: Sequence[Shape],
        size: int,
        device: jax.Device,
        *,
        retrying: bool = False,
    ) -> tuple[list[np.ndarray], list[str]]:
        """Its stacked results, NaN where it failed or gave fewer; and each failure's message.

        A trace gives NaN where a call would raise, and the function may catch that. So with
        `retrying`, it is called wherever its first traced result is not finite.
        """
        count = len(arguments[0])
        results, messages = [np.full((count, *shape), np.nan) for shape in shapes], [""] * count
        called = np.arange(count)
        if self.digest is not None:
            if self.trace is None or self.trace.digest != self.digest:
                raise InputError(CHANGED_FUNCTION)
            traced = self._side_by_side(arguments, size, device)
            for whole, part in zip(results, traced, strict=False):
                whole[:] = part
            called = called[~np.isfinite(results[0].reshape(count, -1)).all(1) & retrying]
        for lane in called:
            found, messages[lane] = self._attempt([one[lane] for one in arguments])
            if (got := [one.shape for one in found]) != list(shapes[: len(found)]):
                found, messages[lane] = [], f"it returned the shapes {got}, and not {list(shapes)}"
            for whole, part in zip(results, found, strict=False):
                whole[lane] = part
        return results, messages
