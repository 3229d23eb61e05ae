"""The constrained Newton step: a small quadratic programme, by a primal-dual active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.core.xla.lanes import pick
from mwlse_jax.core.xla.small_matrices import is_swept, solve_definite, swept, tableau
from mwlse_jax.engine.derivatives import bordered

# Active sets settle in two or three rounds. Ones that cycle are left to the caller, whose damping
# breaks the cycle.
_MOST_ROUNDS = 10
# On an accelerator all lanes wait for the one that cycles, so a search pauses after this many.
_ROUNDS_A_TURN = 2
_ROUNDING_EPSILONS = 100  # what elimination on a scaled system can lose
_TIGHT_ROUNDINGS = 10  # a row within this many of those of its ceiling starts as tight
# The penalty on tight rows is the machine epsilon to this power: large beside a unit diagonal, yet
# it costs only a quarter of the digits.
_PENALTY_POWER = -0.25


class Step(NamedTuple):
    move: Array
    at_lower: Array
    at_upper: Array
    tight: Array  # the row constraints that hold with equality
    # False when the matrix is not positive definite on the free variables, or the sets cycled.
    solved: Array
    unsettled: Array  # the variables that the last round pinned or freed
    rounds: Array
    table: tuple[Array, Array] | None  # the matrix and the gradient, and the rows they are swept on

    @classmethod
    def unbegun(cls, gradient: Array, rows: Array) -> "Step":
        none, tight = jnp.zeros(len(gradient), bool), jnp.zeros(len(rows), bool)
        move = jnp.zeros_like(gradient)
        return cls(move, none, none, tight, jnp.array(False), none, jnp.int32(0), None)

    @property
    def unfinished(self) -> Array:
        return ~self.solved & (self.rounds < _MOST_ROUNDS)


def constrained_step(
    matrix: bordered.Matrix,
    gradient: Array,
    lower: Array,
    upper: Array,
    rows: Array,
    slack: Array,
    last: Step | None = None,
) -> Step:
    """Minimise g'p + p'Hp/2 subject to lower ≤ p ≤ upper and rows·p ≤ slack.

    Each round solves with the working set held, then adds the violated constraints and frees those
    that pull inwards. A round that changes nothing has met the optimality conditions.

    Given the `last` call's result, it takes only a few rounds, and goes on from where that paused.
    """
    rounding = _ROUNDING_EPSILONS * jnp.finfo(gradient.dtype).eps
    norms = jnp.sqrt((rows**2).sum(1))
    rows, slack = rows / norms[:, None], slack / norms

    def anew(step: Step, free: Array, held: Array) -> tuple[Array, Array, Array]:
        """The move, the model's slope there, and the rows that stay or become tight."""
        tight_rows = jnp.where(step.tight[:, None], rows, 0)
        curved, slope = matrix, gradient
        if len(rows):
            assert isinstance(matrix, Array)
            # A penalty that is zero on the tight rows. With it, the matrix need be definite only
            # along them.
            penalty = float(jnp.finfo(gradient.dtype).eps) ** _PENALTY_POWER
            curved = matrix + penalty * tight_rows.T @ tight_rows
            slope = gradient - penalty * slack @ tight_rows
        active = jnp.where(free, tight_rows, 0)
        right = jnp.concatenate(
            [jnp.where(free, slope + curved @ held, 0)[:, None], active.T], axis=1
        )
        solved = bordered.solve(bordered.restricted(curved, free, 1), right)
        move, directions = held - solved[:, 0], solved[:, 1:]
        push, tight = gradient, step.tight
        if len(rows):
            schur = active @ directions
            # The small ridge lets repeated rows share a multiplier.
            ridge = jnp.where(tight, rounding * jnp.diag(schur) + rounding**2, 1)
            multipliers = solve_definite(
                schur + jnp.diag(ridge), jnp.where(tight, rows @ move - slack, 0)[:, None]
            )[:, 0]
            move, push = move - directions @ multipliers, gradient + rows.T @ multipliers
            tight = jnp.where(tight, multipliers >= 0, rows @ move > slack + rounding)
        return move, push + matrix @ move, tight

    def solve(step: Step) -> Step:
        free, table = ~(step.at_lower | step.at_upper), None
        held = jnp.where(step.at_lower, lower, jnp.where(step.at_upper, upper, 0))
        if step.table is None:
            move, push, tight = anew(step, free, held)
        else:
            table, size = (swept(*step.table, free), free), len(free)
            push = table[0][:, size] + (table[0][:, :size] * held).sum(1)
            move, tight = jnp.where(free, -push, held), step.tight
        at_lower = jnp.where(step.at_lower, push >= -rounding, free & (move < lower))
        at_upper = jnp.where(step.at_upper, push <= rounding, free & (move > upper))
        finite = jnp.isfinite(move).all()
        changed = (at_lower != step.at_lower) | (at_upper != step.at_upper)
        settled, rounds = ~changed.any() & jnp.all(tight == step.tight) & finite, step.rounds + 1
        rounds = jnp.where(finite, rounds, _MOST_ROUNDS)
        return Step(move, at_lower, at_upper, tight, settled, changed & finite, rounds, table)

    # The constraints that hold now are the first guess. The gradient alone would overlook a tight
    # row's push.
    at_lower, at_upper = lower >= 0, (upper <= 0) & (lower < 0)
    tight = slack <= _TIGHT_ROUNDINGS * rounding
    first = Step.unbegun(gradient, rows)._replace(at_lower=at_lower, at_upper=at_upper, tight=tight)
    if last is not None:
        first = pick(last.unfinished & (last.rounds > 0), last, first)
        pause = first.rounds + _ROUNDS_A_TURN
        return lax.while_loop(lambda step: step.unfinished & (step.rounds < pause), solve, first)
    if isinstance(matrix, Array) and is_swept(matrix) and not len(rows):
        first = first._replace(table=(tableau(matrix, gradient[:, None]), jnp.zeros_like(at_lower)))
    return lax.while_loop(lambda step: step.unfinished, solve, first)
