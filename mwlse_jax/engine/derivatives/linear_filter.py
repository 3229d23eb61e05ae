"""The filter out_t = input_t + Σ_j A_j out_{t-j}, for means, Jacobians and adjoints alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.core.xla.fusing import as_one_kernel
from mwlse_jax.core.xla.settings import on_a_cpu
from mwlse_jax.core.xla.small_matrices import WRITTEN_OUT, product
from mwlse_jax.engine.sample import led

Rows = Any  # an array or a tuple of them, with time along the first axis


class LinearFilter(NamedTuple):
    lags: tuple[int, ...]
    # One a lag: (n, n), or (n,) when diagonal; (T, n, n) or (T, n, 1) when it varies.
    matrices: tuple[Array, ...]

    def transposed(self) -> "LinearFilter":
        """The filter whose reverse run gives the adjoint."""
        pairs = zip(self.lags, self.matrices, strict=True)
        flipped = (
            m.T if m.ndim < 3 else led(m if m.shape[2] == 1 else jnp.swapaxes(m, 1, 2), lag)
            for lag, m in pairs
        )
        return LinearFilter(self.lags, tuple(flipped))

    def run(
        self,
        inputs: Rows,
        active: Array,
        *,
        source: Callable[[Rows], Array] | None = None,
        reverse: bool = False,
    ) -> Array:
        """Filter (T, n, ...) inputs. A row that is not active takes no feedback.

        With a `source`, the input is source(a row of `inputs`), which spares a large array that is
        read only once.
        """
        lags, fresh = self.lags, source or jnp.asarray
        elementwise = all(
            matrix.ndim == 1 or matrix.shape[-1] <= WRITTEN_OUT for matrix in self.matrices
        )
        if not lags:
            return jax.vmap(fresh)(inputs)
        if lags == (1,) and elementwise and not on_a_cpu():
            return by_doubling(self.matrices[0], jax.vmap(fresh)(inputs), active, reverse=reverse)
        shape = jax.eval_shape(jax.vmap(fresh), inputs) if source else inputs

        def scan(matrices: tuple[Array, ...], inputs: Rows, active: Array) -> Array:
            def step(
                pasts: list[Array], row: tuple[Rows, Array, tuple[Array, ...]]
            ) -> tuple[list[Array], Array]:
                given, on, varying = row
                pairs = zip(varying or matrices, lags, strict=True)
                new = fresh(given) + on * sum(product(matrix, pasts[-lag]) for matrix, lag in pairs)
                # XLA stores a flat row with vector instructions, and a matrix entry by entry.
                return [*pasts[1:], new], new.ravel()

            rows = inputs, active, matrices if matrices[0].ndim == 3 else ()
            before = [jnp.zeros(shape.shape[1:], shape.dtype)] * max(lags)
            return lax.scan(step, before, rows, reverse=reverse)[1]

        run = as_one_kernel(scan) if elementwise else scan
        # Inside the kernel, a large batch's reshape would be shared among threads, which XLA
        # cannot compile.
        return run(self.matrices, inputs, active.astype(shape.dtype)).reshape(shape.shape)


def by_doubling(matrix: Array, inputs: Array, active: Array, *, reverse: bool) -> Array:
    """A filter of one lag in about 2 log₂ T dependent steps.

    An accelerator pays for each, and the scan has T.
    """
    factors = active.astype(inputs.dtype)[:, None, None] * (
        matrix[:, None] if matrix.ndim == 1 else matrix
    )
    times = jax.vmap(product)

    def joined(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return times(later[0], earlier[0]), later[1] + times(later[0], earlier[1])

    return lax.associative_scan(joined, (factors, inputs), reverse=reverse)[1]
