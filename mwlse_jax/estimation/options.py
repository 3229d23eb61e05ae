"""The user's estimator options, checked and split into a plan and its controls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mwlse_jax.backend.user_functions import Snapshot
from mwlse_jax.base.arrays import Frozen, as_floats, by_name, positions, require_correlation
from mwlse_jax.base.errors import InputError, listing, require_choice, require_count, require_level
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.limits import MOST_ROWS, MOST_STARTS
from mwlse_jax.base.types import Numeric
from mwlse_jax.estimation.covariance import COV_TYPES
from mwlse_jax.estimation.plan import EVERY_ROW, Controls, Init, Plan
from mwlse_jax.estimation.shrinkage import kinds_of, stated_spreads
from mwlse_jax.recursions.recursion import Coefficients, Recursion
from mwlse_jax.solvers import default_maxiter
from mwlse_jax.storage import stored
from mwlse_jax.weights.correlations import CANDIDATES, CORRELATIONS, Correlation, Fixed
from mwlse_jax.weights.variances import VARIANCES, Variance
from mwlse_jax.weights.working import Recipe, covariance_snapshot

ESTIMATORS = ("mwlse", "qmle", "lse", "adaptive")
SECOND_STAGE_OPTIONS = ("first_stage", "variance", "correlation", "covariance", "iterations")
_MOST_REWEIGHTINGS = 200  # for iterations="converge", which usually needs under ten
_DEFAULT_TOL = {"float64": 1e-10, "float32": 3e-6}  # well above each type's rounding of a sum
FEWEST_BORDERED = 100  # series' own parameters; with fewer a dense Hessian is as quick
# From this many series on, shrinkage tries no correlation matrices: they have 190 parameters or
# more, and would need a dense Hessian.
_WIDE_PANEL = 20
# What "adaptive" stands for, wherever the user does not say otherwise.
_ADAPTIVE = {"first_stage": "qmle", "variance": "auto", "correlation": "auto", "iterations": 2}

WorkingCorrelation = str | Correlation | ArrayLike
Covariance = Callable[..., Array]


class DefaultWord(str):
    """A default of `fit`. "adaptive" overrides it, but not the same word from the user."""


class DefaultNumber(int):
    """As `DefaultWord`."""


def is_word(value: object, *words: str) -> bool:
    """Compare with strings safely when `value` may be an array."""
    return isinstance(value, str) and value in words


@stored
@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """See `fit` for their meaning."""

    estimator: str = "mwlse"
    variance: Any = None
    correlation: Any = "equicorrelation"
    covariance: Any = None
    first_stage_weights: Any = None
    iterations: Any = 1
    nonnegative: bool | None = None
    missing: str = "raise"
    init: Any = "mean"
    start: Any = None
    n_starts: int = 1
    cov_type: str = "sandwich"
    solver: Any = "newton"
    tol: float | None = None
    maxiter: int | None = None
    dtype: Any = "float64"
    first_stage: str = "lse"
    fixed: Any = None
    shrinkage: Any = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        given = {
            name: value
            for name, value in given.items()
            if not isinstance(value, DefaultWord | DefaultNumber)
        }
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise InputError(
                f"Unknown option {listing(unknown)}. The estimator options are: {', '.join(known)}."
            )
        if is_word(given.get("estimator"), "adaptive"):
            replaced = ("variance", "correlation") if given.get("covariance") is not None else ()
            usual = {name: value for name, value in _ADAPTIVE.items() if name not in replaced}
            given = {
                **given,
                **{name: value for name, value in usual.items() if given.get(name) is None},
            }
        return cls(**given)

    def __post_init__(self) -> None:
        require_choice("estimator", self.estimator, ESTIMATORS)
        require_choice("first_stage", self.first_stage, ("lse", "qmle"))
        require_choice("cov_type", self.cov_type, COV_TYPES)
        require_choice("missing", self.missing, ("raise", "skip"))
        require_count("n_starts", self.n_starts, most=MOST_STARTS)
        default_maxiter(self.solver)
        if not is_word(self.iterations, "converge"):
            require_count(
                'iterations, unless it is "converge",', self.iterations, most=int(EVERY_ROW)
            )
        if self.tol is not None:
            require_level("tol", self.tol)
        dtype = getattr(self.dtype, "__name__", str(self.dtype))
        require_choice("dtype", dtype, ("float64", "float32"))
        object.__setattr__(self, "dtype", dtype)
        if (named := by_name(self.fixed)) is not None:
            object.__setattr__(self, "fixed", named or None)
        if (named := by_name(self.shrinkage)) is not None:
            object.__setattr__(self, "shrinkage", named)
        self._check_weights_apply()

    def _check_weights_apply(self) -> None:
        usual_correlation = is_word(self.correlation, "equicorrelation")
        if self.covariance is not None and not (
            callable(self.covariance) and self.variance is None and usual_correlation
        ):
            raise InputError(
                "covariance must be a function, and it replaces variance and correlation. Leave "
                "those two out."
            )
        if self.weighted and self.first_stage == "qmle" and self.first_stage_weights is not None:
            raise InputError(
                "A QMLE first stage has its own weights. Leave out first_stage_weights, or pass "
                'first_stage="lse".'
            )
        if self.weighted:
            return
        variances = ("family", "nbinom") if self.estimator == "qmle" else ("constant",)
        stray = {
            "variance": not (self.variance is None or is_word(self.variance, *variances)),
            "correlation": not (usual_correlation or is_word(self.correlation, "independence")),
            "first_stage": self.first_stage == "qmle" and self.estimator == "lse",
            "covariance": self.covariance is not None,
            "iterations": self.iterations != 1 and not self.nbinom_qmle,
            "first_stage_weights": self.first_stage_weights is not None
            and self.estimator == "qmle",
        }
        if names := [name for name, given in stray.items() if given]:
            raise InputError(
                f"The {self.estimator.upper()} cannot use the given {listing(names)}. Use "
                'estimator="mwlse".'
            )

    @property
    def nbinom_qmle(self) -> bool:
        return self.estimator == "qmle" and is_word(self.variance, "nbinom")

    @property
    def two_stage(self) -> bool:
        return self.weighted or self.nbinom_qmle

    @property
    def weighted(self) -> bool:
        """Whether the last stage has the weights of a working covariance."""
        return self.estimator in ("mwlse", "adaptive")

    @property
    def title(self) -> str:
        return "adaptive MWLSE" if self.estimator == "adaptive" else self.estimator.upper()

    def starts_with_qmle(self, recursion: Recursion) -> bool:
        return self.estimator == "qmle" or (self.first_stage == "qmle" and not recursion.free_signs)

    def fallbacks(self, recursion: Recursion) -> list[str]:
        """What was asked for and cannot be done for this model."""
        notes = []
        if self.first_stage == "qmle" and not self.starts_with_qmle(recursion):
            notes.append(
                "No QMLE exists when the signs are free, so the first stage falls back to least "
                "squares."
            )
        if self.nonnegative and recursion.link.name != "identity":
            notes.append(
                f"nonnegative=True is for the identity link. Under {recursion.link.name} the signs "
                "stay free; hold a coefficient at 0 with fixed."
            )
        return notes

    def one_stage(self, *, qmle: bool) -> "Options":
        """The options of the QMLE or the LSE of the same model."""
        usual = {name: getattr(Options, name) for name in SECOND_STAGE_OPTIONS}
        weights = None if qmle else self.first_stage_weights
        return replace(
            self, estimator="qmle" if qmle else "lse", first_stage_weights=weights, **usual
        )

    def plan(self, recursion: Recursion, labels: Labels, *, gaps: bool) -> Plan:
        if self.estimator == "qmle" and recursion.free_signs:
            raise InputError(
                "The QMLE needs positive means, which nonnegative=False does not ensure. Use "
                'estimator="mwlse" or "lse", or a log, softplus or logit link.'
            )
        recipe, spreads = Recipe(), self._spreads(recursion, labels)
        borrows = spreads is not None and not np.isinf(spreads).all()
        if self.two_stage:
            shares = borrows or bool((recursion.owners() < 0).any())
            pooled = self.first_stage == "qmle" and is_word(self.variance, "auto") and shares
            if self.covariance is None:
                covariance = None
            else:
                covariance = covariance_snapshot(self.covariance, recursion.n)
            recipe = Recipe(
                self._variances(recursion), self._correlations(labels, borrows), covariance, pooled
            )
        kinds = None if spreads is None else kinds_of(recursion, labels)[0]
        bordered = self._is_bordered(recursion, recipe, gaps)
        return Plan(
            recursion,
            recipe,
            self.nbinom_qmle,
            self.cov_type,
            self.solver,
            int(self.n_starts),
            gaps,
            kinds,
            bordered,
        )

    def _is_bordered(self, recursion: Recursion, recipe: Recipe, gaps: bool) -> bool:
        """Whether the Hessian can be kept in blocks, and is large enough to gain from it.

        Matrices of weights would join all series' parameters, and the row sums of probabilities
        need a dense solver.
        """
        slots, weights = recursion.row_slots(gaps), self.first_stage_weights
        matrix_weights = np.ndim(weights) > 1 and np.shape(weights)[-2:] == (recursion.n,) * 2
        return (
            slots is not None
            and (slots.owners >= 0).sum() >= max(FEWEST_BORDERED, 2 * slots.index.shape[1])
            and recipe.rank(recursion.family, gaps) == 1
            and self.cov_type == "sandwich"
            and not (
                matrix_weights or (recursion.nonnegative and recursion.family.of_probabilities)
            )
        )

    def _spreads(self, recursion: Recursion, labels: Labels) -> np.ndarray | None:
        if self.shrinkage is None:
            return None
        return stated_spreads(self.shrinkage, kinds_of(recursion, labels)[1]).astype(self.dtype)

    def _variances(self, recursion: Recursion) -> tuple[Variance, ...]:
        family, variance = recursion.family, "family" if self.variance is None else self.variance
        if is_word(variance, "auto"):
            return family.working_variances
        if not family.cellwise:
            require_choice("For categorical data, variance", variance, ("family", "quasi", "auto"))
        elif not callable(variance):
            require_choice("variance", variance, (*VARIANCES, "auto"))
        if variance == "nbinom" and not family.of_counts:
            raise InputError(
                f'variance="nbinom" is for counts, but the family is {family.name}. Try "quasi" or '
                '"auto".'
            )
        if variance == "betabinomial" and variance not in family.working_variances:
            raise InputError('variance="betabinomial" needs trials. Pass them, or try "quasi".')
        return (Snapshot(variance, [((recursion.n,),)]) if callable(variance) else variance,)

    def _correlations(self, labels: Labels, borrows: bool) -> tuple[Correlation, ...]:
        given, d = self.correlation, len(labels.series)
        if isinstance(given, str):
            require_choice("correlation", given, (*CORRELATIONS, "auto"))
            if given == "auto":
                # With one or two series the remaining candidates repeat these. In a wide panel they
                # would cost d³.
                if d < 3 or (borrows and d >= _WIDE_PANEL):
                    return CANDIDATES[: min(d, 2)]
                return CANDIDATES
            return (CORRELATIONS[given],)
        if isinstance(given, Correlation):
            return (given,)
        matrix = as_floats("correlation", given)
        if matrix.shape != (d, d):
            raise InputError(
                f"A fixed correlation for {d} series has shape ({d}, {d}); got {matrix.shape}."
            )
        if labels.named:
            matrix = Frozen.of(given).aligned(
                "The correlation matrix", labels.series, labels.series
            )
        require_correlation("A fixed correlation", matrix)
        return (Fixed(Frozen.of(matrix)),)

    def controls(self, recursion: Recursion, labels: Labels) -> Controls:
        settle = is_word(self.iterations, "converge")
        reweightings = (_MOST_REWEIGHTINGS if settle else self.iterations) if self.two_stage else 0
        tol = self.tol or _DEFAULT_TOL[self.dtype]
        if self.maxiter is None:
            maxiter = default_maxiter(self.solver)
        else:
            maxiter = require_count("maxiter", self.maxiter, most=int(EVERY_ROW))
        return Controls(
            quasi_first=np.bool_(self.starts_with_qmle(recursion)),
            quasi_later=np.bool_(self.estimator == "qmle"),
            reweightings=np.int32(reweightings),
            must_settle=np.bool_(settle),
            tol=np.asarray(tol, self.dtype),
            maxiter=np.int32(maxiter),
            start=self._start(recursion, labels).astype(self.dtype),
            fixed=fixed_values(self.fixed, recursion, labels).astype(self.dtype),
            init=self._init(recursion, labels),
            spreads=self._spreads(recursion, labels),
        )

    def _start(self, recursion: Recursion, labels: Labels) -> Any:
        if self.start is None:
            return np.full(recursion.size, np.nan)
        if isinstance(self.start, jax.core.Tracer):
            return self.start
        theta = recursion.flatten(self.start, "start", labels)
        if recursion.nonnegative and (below := theta < recursion.stated_bounds()[0]).any():
            negative = np.array(recursion.names(labels))[below]
            raise InputError(
                f"start is negative for {listing(negative)}. Use values from 0 up, or "
                "nonnegative=False."
            )
        return theta

    def _init(self, recursion: Recursion, labels: Labels) -> Init:
        given, computed = self.init, np.full(recursion.n, np.nan, self.dtype)
        if isinstance(given, str):
            require_choice("init, unless it is a number of rows or a vector,", given, ("mean",))
            return Init(EVERY_ROW, computed)
        if isinstance(given, Integral):
            return Init(np.int32(require_count("init", given, most=MOST_ROWS)), computed)
        if isinstance(given, jax.core.Tracer):
            return Init(EVERY_ROW, given.astype(self.dtype))
        values = as_floats("init", given).ravel()
        if len(values) != recursion.n:
            raise InputError(
                f"init has {len(values)} values, but it needs one for each of "
                f"{listing(labels.components)}."
            )
        if (
            labels.named
            and hasattr(given, "keys")
            and all(isinstance(key, str) for key in given.index)
        ):
            values = values[positions("init", list(given.index), labels.components)]
        family = recursion.family
        if ((values < family.lowest) | (values > family.highest)).any():
            raise InputError(
                f"init must hold means between {family.lowest:g} and {family.highest:g}; got "
                f"{values}."
            )
        return Init(EVERY_ROW, values.astype(self.dtype))


def fixed_values(given: Coefficients | None, recursion: Recursion, labels: Labels) -> Numeric:
    """(m,): NaN for the parameters to estimate.

    `given` names some, or is all of θ; equal bounds fix one too.
    """
    lower, upper = recursion.stated_bounds()
    values = np.where(lower == upper, lower, np.nan)
    if given is None:
        return values
    if isinstance(given, jax.core.Tracer):
        return given
    names, named = recursion.names(labels), by_name(given)
    if named is None:
        values = recursion.flatten(given, "fixed", labels)
    else:
        places = positions("For fixed, the model", names, list(named))
        if any(isinstance(value, jax.core.Tracer) for value in named.values()):
            return jnp.asarray(values).at[np.array(places)].set(jnp.asarray(list(named.values())))
        numbers = as_floats("fixed", list(named.values()))
        if numbers.ndim != 1:
            raise InputError("fixed must give one number for each name.")
        values[places] = numbers
    for place in np.flatnonzero((values < lower) | (values > upper))[:1]:
        remedy = ", or pass nonnegative=False" if recursion.nonnegative else ""
        raise InputError(
            f"{names[place]} is fixed at {values[place]:g}, outside its range from "
            f"{lower[place]:g} to {upper[place]:g}. Change the value{remedy}."
        )
    return values
