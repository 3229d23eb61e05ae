"""The weights W_t as an operator."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.xla import lanes
from mwlse_jax.core.xla.small_matrices import first_lowest, inner
from mwlse_jax.engine.derivatives.bordered import Bordered, LowRank, is_low_rank
from mwlse_jax.engine.derivatives.jacobian import Jacobian


class Weights(NamedTuple):
    """W_t = S_t P_t S_t, where S_t = diag(scale_t) is zero for the cells that are left out.

    The rank of `coupling` says what P_t is: (T,) gives I − coupling_t·11', the inverse of an
    equicorrelation up to a factor; (n, n) is P for all rows; (T, n, n) is P_t itself.
    """

    scale: Array
    coupling: Array
    # False if P_t is known to be I. A first stage shares the second's form, but not its cost.
    coupled: Array | np.bool_ = np.True_

    @classmethod
    def diagonal(cls, scale: Array) -> "Weights":
        return cls(scale, jnp.zeros(len(scale), scale.dtype), np.False_)

    def with_rank(self, rank: int) -> "Weights":
        """The same weights in a more general form, so that all stages share one solver."""
        if self.coupling.ndim == rank:
            return self
        rows, n = self.scale.shape
        matrix = self.coupling
        if matrix.ndim == 1:
            # Without gaps the rank-one part is the same in all rows that are used.
            shared = matrix[:, None, None] if rank == 3 else matrix[first_lowest(-self.scale[:, 0])]
            matrix = jnp.eye(n, dtype=matrix.dtype) - shared
        return self._replace(
            coupling=jnp.broadcast_to(matrix, (rows, n, n)) if rank == 3 else matrix
        )

    def apply(self, cells: Array) -> Array:
        """W_t v_t for each row."""
        scaled = self.scale * cells
        if self.coupling.ndim == 1:
            return self.scale * (scaled - self.coupling[:, None] * scaled.sum(1, keepdims=True))
        coupled = partial(jnp.einsum, "...ij,...j->...i", self.coupling)
        if self.coupling.ndim == 2:
            return self.scale * coupled(scaled)
        return self.scale * lanes.cond(self.coupled, coupled, lambda same: same, scaled)

    def gram(
        self, jacobian: Jacobian, slope: Array | float = 1.0, extra: Array | float = 0.0
    ) -> Array:
        """Σ J_t' (diag(slope_t) W_t diag(slope_t) + diag(extra_t)) J_t."""
        scale = self.scale * slope
        if jacobian.backward_gram is not None:
            diagonal = (
                jnp.eye(scale.shape[1], dtype=scale.dtype)
                * jnp.asarray(extra, scale.dtype)[..., None]
            )
            return jacobian.backward_gram(
                scale[:, :, None] * self.with_rank(3).coupling * scale[:, None] + diagonal
            )

        def coupled(gram: Array) -> Array:
            if self.coupling.ndim > 1:
                return gram + jacobian.scaled(scale).coupled_gram(self.coupling)
            sums = jacobian.by_row(scale)
            return gram - inner(sums, sums, self.coupling)

        diagonal = scale**2 if self.coupling.ndim == 1 else jnp.where(self.coupled, 0, scale**2)
        return lanes.cond(self.coupled, coupled, lambda gram: gram, jacobian.gram(diagonal + extra))

    def bordered_gram(
        self, jacobian: Jacobian, slope: Array | float = 1.0, extra: Array | float = 0.0
    ) -> Bordered:
        """The same for a Jacobian with slots and weights of rank 1."""
        assert jacobian.slots is not None
        scale, sign = self.scale * slope, jnp.sign(self.coupling.sum())

        def coupling() -> LowRank:
            sums = jacobian.by_row(scale * jnp.sqrt(jnp.abs(self.coupling))[:, None])
            return LowRank(sums, sign, None if is_low_rank(sums) else sums.T @ sums)

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(coupling))
        less = lanes.cond(sign != 0, coupling, lambda: nothing)
        return Bordered(jacobian.slots, jacobian.blocks(scale**2 + extra), (less,))
