"""What a fit takes: a static plan, traced controls and one data set. Also the RAM that it needs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.limits import require_room
from mwlse_jax.core.types import Scalar
from mwlse_jax.core.xla.user_functions import Snapshot
from mwlse_jax.engine.derivatives.bordered import SIZE_A_RANK
from mwlse_jax.engine.derivatives.steps import jacobian_width
from mwlse_jax.engine.facets import Featured
from mwlse_jax.engine.recursion import Recursion, functions_of
from mwlse_jax.engine.sample import Sample, masked_mean
from mwlse_jax.engine.shrinkage import Kinds
from mwlse_jax.engine.solvers import Solver
from mwlse_jax.engine.weights.working import Recipe

EVERY_ROW = np.int32(2**31 - 1)  # the largest int32
SEARCHED_STARTS = 3  # the default start, and those that `nth_start` can ask for


@dataclass(frozen=True)
class Plan:
    """The choices that shape the compiled code.

    Two fits with equal plans and shapes share a program.
    """

    recursion: Recursion  # the model, fixed to the data's dimensions
    recipe: Recipe  # how the weights are built from a fit
    nbinom_qmle: bool  # whether later stages maximise a negative binomial quasi-likelihood
    cov_type: str  # which covariance is reported; "corrected" is "sandwich" with a control
    solver: Solver  # "newton", "lbfgsb" or an optax transformation
    n_starts: int  # how many starts each stage tries
    gaps: bool  # whether cells may be missing, which needs the slower recursion
    kinds: Kinds | None = None  # the coefficients that are shrunk
    bordered: bool = False  # whether the Hessian is kept as a block for each series, and a border
    raising: bool = False  # whether covariates can only raise the mean; see `Options.edition`
    sparse: bool = False  # whether cross effects are selected

    def functions(self) -> tuple[Snapshot, ...]:
        """The user's, which the fit calls."""
        return (*functions_of(self.recursion), *self.recipe.functions())


class Init(NamedTuple):
    """The mean in the conditioning rows: `values`, or if NaN that of the first `rows`."""

    rows: Any
    values: Any


class Controls(NamedTuple):
    """The choices that can change without compiling again."""

    quasi_first: Any  # whether the first stage is a QMLE, as opposed to least squares
    quasi_later: Any  # the same for the later stages
    reweightings: Any  # the most stages after the first
    must_settle: Any  # whether running out of them is a failure
    tol: Any  # the relative decrease of the loss at which the solver stops; its type is the fit's
    maxiter: Any  # the most solver iterations in a stage
    start: Any  # (m,); NaN for the data-driven start
    fixed: Any  # (m,): the values that parameters are held at; NaN for those to estimate
    init: Init  # the mean of the first rows, which have no past to run the recursion on
    corrected: Any  # whether the sandwich is corrected where a few rows decide a parameter
    trust: Any  # the share of the working correlation that is used; NaN to judge it from the fit
    nth_start: Any  # which of the recursion's starts a fit with one start takes
    tested: Any  # (m,): fixed parameters that get an influence and a covariance, for a score test
    spreads: Any = None  # (K,): of each kind that is shrunk; NaN for those to estimate
    # R and r of the restrictions Rθ = r on the free parameters. They need the dense Newton solver.
    restrictions: tuple[Any, Any] | None = None
    penalty: Any = None  # of the lasso that selects cross effects; NaN to choose it

    @property
    def free(self) -> Array:
        """(m,): the parameters to estimate."""
        return jnp.isnan(self.fixed)


class Inputs(NamedTuple):
    """One data set. Rows from `length` on are padding, so that many lengths share compiled code."""

    y: Any  # (T, n); NaN in a gap
    length: Any
    exog: Any = None  # (T, 1, k) or (T, n, k)
    exposure: Any = None  # (T, n)
    first_weights: Any = None  # (T, n) diagonals or (T, n, n) matrices
    fed: Any = None  # (T, n): what the means follow in place of y, in a fixed-design bootstrap


def build_sample(recursion: Recursion, inputs: Inputs, init: Init, *, gaps: bool) -> Sample:
    sample, own = plain_sample(recursion, inputs, init, gaps=gaps), recursion.facet(Featured)
    return own.with_features(sample) if own else sample


def plain_sample(recursion: Recursion, inputs: Inputs, init: Init, *, gaps: bool) -> Sample:
    """In JAX or in NumPy, without the recursion's features."""
    xp = inputs.y.__array_namespace__()
    if inputs.fed is not None:
        design = plain_sample(recursion, inputs._replace(y=inputs.fed, fed=None), init, gaps=gaps)
        return design._replace(y=xp.where(design.used, inputs.y, design.y), fed=design.y)
    row = xp.arange(len(inputs.y))
    inside = (row < inputs.length)[:, None]
    present = xp.broadcast_to(inside, inputs.y.shape)
    if gaps:
        present = present & ~xp.isnan(inputs.y)
    rates = inputs.y if inputs.exposure is None else inputs.y / inputs.exposure
    average, early = masked_mean(rates, present), present & (row < init.rows)[:, None]
    level = _off_the_edge(recursion, average, inside.sum().astype(average.dtype))
    start = xp.where(early.any(0) & (level == average), masked_mean(rates, early), level)
    return Sample(
        y=xp.where(present, inputs.y, 0 if recursion.family.of_probabilities else level),
        active=inside[:, 0] & (row >= recursion.lags),
        init=xp.where(xp.isnan(init.values), start, init.values),
        level=level,
        observed=present if gaps else None,
        exog=inputs.exog,
        exposure=inputs.exposure,
    )


def _off_the_edge(recursion: Recursion, average: Array, rows: Scalar) -> Array:
    """The series' averages, moved just inside the range of the data.

    An average of 0 gives no scale and has no logarithm. It is replaced by the panel's average
    divided by the number of rows, or if that is 0 too by one event.
    """
    if not recursion.family.has_edge:
        return average
    xp, by_series = average.__array_namespace__(), average.reshape(recursion.family.groups, -1)
    on_edge = (
        recursion.family.edge_distances(average)
        <= xp.finfo(average.dtype).eps * (recursion.family.groups - 1)
    ).any(0)
    nudged = by_series + (by_series.mean(1, keepdims=True) - by_series) / xp.maximum(rows, 1)
    nudged = xp.where(by_series.any(), nudged, 1 / xp.maximum(rows, 1))
    return xp.where(on_edge, nudged, by_series).ravel()


def borrowing(plan: Plan, controls: Controls) -> Any:
    """(m,): the parameters that need no data of their own series, because they are shrunk."""
    if plan.kinds is None:
        return np.zeros(plan.recursion.size, bool)
    return plan.kinds.borrowing(controls.spreads)


def inestimable(
    recursion: Recursion, sample: Sample, free: Array, borrows: Array | np.bool_ = np.False_
) -> Array:
    """(m,): the free parameters of a constant series, or all of them if no series varies.

    An intercept can still be estimated, unless the constant is at the edge of the range.
    """
    owners, family = recursion.params.owners, recursion.family
    lowest, highest = sample.extremes(family)
    constant, on_edge = lowest >= highest, (highest <= family.lowest) | (lowest >= family.highest)
    own = (owners >= 0) & constant[owners] & (on_edge[owners] | ~recursion.params.intercepts)
    return free & ((own & ~borrows) | constant.all())


def fit_bytes(plan: Plan, rows: int, dtype: str, *, matrix_weights: bool = False) -> float:
    """A fit's RAM, from its large arrays: the Jacobian, scores, Hessian and weights."""
    recursion, recipe = plan.recursion, plan.recipe
    n, m, width = recursion.n, recursion.size, jacobian_width(recursion, plan.gaps)
    rank = 3 if matrix_weights else recipe.rank(recursion.family, plan.gaps)
    cells = rows * (4 * n * (m if rank == 3 else width) + 5 * m + 10 * n)
    cells += (
        12 * n * width**2 + 4 * min(SIZE_A_RANK * rows, m) ** 2 + 8 * rows * m
        if plan.bordered
        else 12 * m**2
    )
    if recursion.params.regressions:
        cells += (
            3 * rows * n * sum(part.parameters.shape[1] for part in recursion.params.regressions)
        )
    if rank == 3:
        cells += 6 * rows * n**2 * len(recipe.variances)
    elif rank == 2:
        cells += 8 * n**2 * len(recipe.variances) + (2 * (n * width) ** 2 if width < m else 0)
    return float(cells) * np.dtype(dtype).itemsize


def require_memory(plan: Plan, rows: int, dtype: str, *, matrix_weights: bool = False) -> None:
    recursion = plan.recursion
    require_room(
        f"This fit ({recursion.size:,} parameters, {recursion.d:,} series, {rows:,} rows)",
        fit_bytes(plan, rows, dtype, matrix_weights=matrix_weights),
        'Try a sparser structure: A="diagonal" or "scalar", B="diagonal" or a Network, and '
        'correlation="equicorrelation".',
    )
