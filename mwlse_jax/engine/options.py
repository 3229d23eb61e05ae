"""The user's estimator options, checked and split into a plan and its controls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mwlse_jax.core.arrays import Frozen, as_floats, by_name, positions, require_correlation
from mwlse_jax.core.errors import (
    InputError,
    is_word,
    listing,
    require_choice,
    require_count,
    require_level,
)
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.limits import MOST_DRAWS, MOST_ROWS, MOST_STARTS
from mwlse_jax.core.types import Numeric
from mwlse_jax.core.xla.user_functions import Snapshot
from mwlse_jax.engine.covariance import COV_TYPES
from mwlse_jax.engine.derivatives.steps import row_slots
from mwlse_jax.engine.facets import Crossed, unrounded
from mwlse_jax.engine.guards import needs_barrier
from mwlse_jax.engine.plan import EVERY_ROW, Controls, Init, Plan
from mwlse_jax.engine.recursion import Coefficients, Recursion
from mwlse_jax.engine.shrinkage import kinds_of, stated_spreads
from mwlse_jax.engine.solvers import default_maxiter
from mwlse_jax.engine.weights.correlations import CORRELATIONS, Correlation, Fixed
from mwlse_jax.engine.weights.variances import VARIANCES, Variance
from mwlse_jax.engine.weights.working import MOST_OVERFIT, Recipe, covariance_snapshot
from mwlse_jax.storage import stored

ESTIMATORS = ("mwlse", "qmle", "lse", "adaptive")
SECOND_STAGE_OPTIONS = (
    "first_stage",
    "variance",
    "correlation",
    "covariance",
    "iterations",
    "sparse",
)
_MOST_REWEIGHTINGS = 200  # for iterations="converge", which usually needs under ten
_BARRIER_STEPS = 8  # times the usual most, since each mean that meets the barrier takes dozens
_DEFAULT_TOL = {"float64": 1e-10, "float32": 3e-6}  # well above each type's rounding of a sum
FEWEST_BORDERED = 100  # series' own parameters; with fewer a dense Hessian is as quick
# From this many series on, a correlation matrix has 190 parameters or more, and its dense Hessian
# is slow. "auto" then leaves it out under shrinkage, and where it could not be chosen.
_WIDE_PANEL = 20
# What "adaptive" stands for, wherever the user does not say otherwise.
_ADAPTIVE = {"first_stage": "qmle", "variance": "auto", "correlation": "auto", "iterations": 2}
EDITION = 2
# The defaults that differ from the fields' own, by edition.
_DEFAULTS: dict[int, dict[str, Any]] = {
    1: {},
    2: {"estimator": "adaptive", "n_starts": None, "cov_type": "corrected", "bootstrap": None},
}

WorkingCorrelation = str | Correlation | ArrayLike
Covariance = Callable[..., Array]


@stored
@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """See `fit` for their meaning, and `of` for today's defaults.

    The fields' own defaults belong to the stored formats, and must not change: a checkpoint leaves
    them out, and a pickle that lacks a field gets them.
    """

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
    n_starts: int | None = 1
    cov_type: str = "sandwich"
    solver: Any = "newton"
    tol: float | None = None
    maxiter: int | None = None
    dtype: Any = "float64"
    first_stage: str = "lse"
    fixed: Any = None
    shrinkage: Any = None
    bootstrap: int | None = 0
    # Up to 0.4.0 it was 1: "auto" tried ar1 and trusted any correlation, a covariate could only
    # raise the mean, and no kink was rounded. What was stored then keeps those rules.
    edition: int = 1
    sparse: Any = None

    @classmethod
    def of(cls, given: Mapping[str, Any], edition: int = EDITION) -> "Options":
        """From a user's options, in which None asks for the default."""
        known = [field.name for field in fields(cls) if field.name != "edition"]
        if unknown := [name for name in given if name not in known]:
            raise InputError(
                f"Unknown option {listing(unknown)}. The estimator options are: {', '.join(known)}."
            )
        stated = _DEFAULTS[edition] | {name: one for name, one in given.items() if one is not None}
        if is_word(stated.get("estimator"), "adaptive"):
            usual = dict(_ADAPTIVE)
            if "covariance" in stated:
                del usual["variance"], usual["correlation"]
            if "first_stage_weights" in stated:
                del usual["first_stage"]
            stated = usual | stated
        return cls(**stated, edition=edition)

    def __post_init__(self) -> None:
        require_choice("estimator", self.estimator, ESTIMATORS)
        require_choice("first_stage", self.first_stage, ("lse", "qmle"))
        require_choice("cov_type", self.cov_type, COV_TYPES)
        require_choice("missing", self.missing, ("raise", "skip"))
        if self.n_starts is not None:
            require_count("n_starts", self.n_starts, most=MOST_STARTS)
        if self.bootstrap is not None:
            require_count("bootstrap", self.bootstrap, 0, most=MOST_DRAWS)
        default_maxiter(self.solver)
        if not is_word(self.iterations, "converge"):
            require_count(
                'iterations, unless it is "converge",', self.iterations, most=int(EVERY_ROW)
            )
        if self.tol is not None:
            require_level("tol", self.tol)
        dtype = getattr(self.dtype, "__name__", str(self.dtype))
        require_choice("dtype", dtype, ("float64", "float32"))
        vars(self)["dtype"] = dtype
        if (named := by_name(self.fixed)) is not None:
            vars(self)["fixed"] = named or None
        if (named := by_name(self.shrinkage)) is not None:
            vars(self)["shrinkage"] = named
        self._check_weights_apply()
        if self.sparse is not None:
            self._check_sparse()

    def _check_sparse(self) -> None:
        number = isinstance(self.sparse, Real) and not isinstance(self.sparse, bool)
        if not (is_word(self.sparse, "auto") or (number and 0 < self.sparse < np.inf)):
            raise InputError(f'sparse must be "auto" or a number above 0; got {self.sparse!r}.')
        if self.shrinkage is not None:
            raise InputError("sparse and shrinkage cannot be combined. Leave one of them out.")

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
            "sparse": self.sparse is not None,
            "iterations": self.iterations != 1 and not self.nbinom_qmle,
            "first_stage_weights": self.first_stage_weights is not None
            and self.estimator == "qmle",
        }
        if names := [name for name, given in stray.items() if given]:
            raise InputError(
                f"The {self.estimator.upper()} cannot use the given {listing(names)}. Use "
                'estimator="adaptive" or "mwlse".'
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
        exists = self.edition > 1 or not recursion.params.free_signs
        return self.estimator == "qmle" or (self.first_stage == "qmle" and exists)

    def fallbacks(self, recursion: Recursion) -> list[str]:
        """What was asked for and cannot be done for this model."""
        return [
            f"nonnegative=True is for the identity link. Under {recursion.link.name} the signs "
            "stay free; hold a coefficient at 0 with fixed."
        ] * bool(self.nonnegative and recursion.link.name != "identity")

    def one_stage(self, *, qmle: bool) -> "Options":
        """The options of the QMLE or the LSE of the same model."""
        usual = {name: getattr(Options, name) for name in SECOND_STAGE_OPTIONS}
        weights = None if qmle else self.first_stage_weights
        return replace(
            self, estimator="qmle" if qmle else "lse", first_stage_weights=weights, **usual
        )

    def plan(self, recursion: Recursion, labels: Labels, rows: int, *, gaps: bool) -> Plan:
        recipe, spreads = Recipe(), self._spreads(recursion, labels)
        borrows = spreads is not None and not np.isinf(spreads).all()
        if self.two_stage:
            shares = borrows or bool((recursion.params.owners < 0).any())
            pooled = self.first_stage == "qmle" and is_word(self.variance, "auto") and shares
            covariance = self.covariance and covariance_snapshot(self.covariance, recursion.n)
            correlations = self._correlations(labels, rows, borrows)
            cautious = self.edition > 1 and len(correlations) > 1
            damped = self.edition > 1 and is_word(self.variance, "auto")
            damped &= recursion.family.has_edge and not recursion.family.of_probabilities
            variances = self._variances(recursion)
            recipe = Recipe(variances, correlations, covariance, pooled, cautious, damped)
        kinds = None if spreads is None else kinds_of(recursion, labels)[0]
        crossed = recursion.facet(Crossed)
        if self.sparse is not None and not (crossed and crossed.cross_effects.any()):
            raise InputError(
                "sparse selects among the effects of one series on another, and this model has "
                'none of its own. Use several series and B="full", or leave it out.'
            )
        bordered = self.sparse is None and self._is_bordered(recursion, recipe, gaps)
        return Plan(
            recursion if self.edition > 1 else unrounded(recursion),
            recipe,
            self.nbinom_qmle,
            "sandwich" if self.cov_type == "corrected" else self.cov_type,
            self.solver,
            int(self.n_starts or 1),
            gaps,
            kinds,
            bordered,
            self.edition == 1
            and recursion.params.nonnegative
            and bool(recursion.params.regressions),
            self.sparse is not None,
        )

    def _is_bordered(self, recursion: Recursion, recipe: Recipe, gaps: bool) -> bool:
        """Whether the Hessian can be kept in blocks, and is large enough to gain from it.

        Matrices of weights would join all series' parameters, and the row sums of probabilities
        need a dense solver.
        """
        slots, weights = row_slots(recursion, gaps), self.first_stage_weights
        matrix_weights = np.ndim(weights) > 1 and np.shape(weights)[-2:] == (recursion.n,) * 2
        return (
            slots is not None
            and (slots.owners >= 0).sum() >= max(FEWEST_BORDERED, 2 * slots.index.shape[1])
            and recipe.rank(recursion.family, gaps) == 1
            and self.cov_type in ("corrected", "sandwich")
            and not (
                matrix_weights
                or (recursion.params.nonnegative and recursion.family.of_probabilities)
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

    def _correlations(self, labels: Labels, rows: int, borrows: bool) -> tuple[Correlation, ...]:
        given, d = self.correlation, len(labels.series)
        if isinstance(given, str):
            require_choice("correlation", given, (*CORRELATIONS, "auto"))
            if given == "auto":
                return tuple(CORRELATIONS[name] for name in self._candidates(d, rows, borrows))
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

    def _candidates(self, d: int, rows: int, borrows: bool) -> list[str]:
        """ar1 is none, because it depends on the order of the columns."""
        simple = ["independence", "equicorrelation"][:d]
        if d < 3 or (borrows and d >= _WIDE_PANEL):  # with two series, the others repeat these
            return simple
        if self.edition == 1:
            return [*simple, "ar1", "unstructured"]
        carried = CORRELATIONS["unstructured"].overfit(d) <= MOST_OVERFIT * rows
        return [*simple, "unstructured"] if carried or d < _WIDE_PANEL else simple

    def controls(self, recursion: Recursion, labels: Labels) -> Controls:
        settle = is_word(self.iterations, "converge")
        reweightings = (_MOST_REWEIGHTINGS if settle else self.iterations) if self.two_stage else 0
        tol = self.tol or _DEFAULT_TOL[self.dtype]
        maxiter = default_maxiter(self.solver) * (_BARRIER_STEPS if needs_barrier(recursion) else 1)
        if self.maxiter is not None:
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
            corrected=np.bool_(self.cov_type in ("corrected", "hac")),
            trust=np.asarray(np.nan if self.estimator == "adaptive" else 1, self.dtype),
            nth_start=np.int32(0),
            tested=np.zeros(recursion.size, bool),
            spreads=self._spreads(recursion, labels),
            penalty=None
            if self.sparse is None
            else np.asarray(np.nan if self.sparse == "auto" else self.sparse, self.dtype),
        )

    def _start(self, recursion: Recursion, labels: Labels) -> Any:
        if self.start is None:
            return np.full(recursion.size, np.nan)
        if isinstance(self.start, jax.core.Tracer):
            return self.start
        theta = recursion.params.flatten(self.start, "start", labels)
        if recursion.params.nonnegative and (below := theta < recursion.params.lower).any():
            negative = np.array(recursion.params.names(labels))[below]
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
        if labels.named and (named := by_name(given)):
            values = values[positions("init", list(named), labels.components)]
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
    lower, upper = recursion.params.bounds
    values = np.where(lower == upper, lower, np.nan)
    if given is None:
        return values
    if isinstance(given, jax.core.Tracer):
        return given
    names, named = recursion.params.names(labels), by_name(given)
    if named is None:
        values = recursion.params.flatten(given, "fixed", labels)
    else:
        places = positions("For fixed, the model", names, list(named))
        if any(isinstance(value, jax.core.Tracer) for value in named.values()):
            return jnp.asarray(values).at[np.array(places)].set(jnp.asarray(list(named.values())))
        numbers = as_floats("fixed", list(named.values()))
        if numbers.ndim != 1:
            raise InputError("fixed must give one number for each name.")
        values[places] = numbers
    for place in np.flatnonzero((values < lower) | (values > upper))[:1]:
        remedy = ", or pass nonnegative=False" if recursion.params.nonnegative else ""
        raise InputError(
            f"{names[place]} is fixed at {values[place]:g}, outside its range from "
            f"{lower[place]:g} to {upper[place]:g}. Change the value{remedy}."
        )
    return values
