"""`FittedModel`, the record of a fit. Forecasts, inference and reports are all functions of it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax.core.errors import require_choice, require_count, warn
from mwlse_jax.core.limits import MOST_DRAWS, require_room
from mwlse_jax.core.status import Status
from mwlse_jax.core.xla.settings import own_settings
from mwlse_jax.core.xla.user_functions import Constants
from mwlse_jax.engine.covariance import covariance_of
from mwlse_jax.engine.facets import persistence_of
from mwlse_jax.engine.families import Family
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.options import Options
from mwlse_jax.engine.plan import Controls, Inputs, Plan
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.engine.result import Estimate
from mwlse_jax.engine.sparsity import were_dropped
from mwlse_jax.engine.weights.boundaries import informative_cells, inside_range
from mwlse_jax.engine.weights.working import Working
from mwlse_jax.fitting.checks import Setup, first_stage_weights
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.runs import fit_one
from mwlse_jax.fitting.starts import fit_from_the_best_start
from mwlse_jax.storage import stored
from mwlse_jax.storage.migrations import with_outside_values


@stored
@dataclass(frozen=True)
class Calibration:
    """How count distributions learn from past errors. A fit keeps the values that it was made with.

    They are tuning, judged by the scores of benchmarks/forecasts.py.
    """

    half_life: float = 20  # rows, of the EWMA of the squared errors
    # The quantile mapping gets half of its weight at this many rows, and again at this mean count.
    prior_rows: float = 30
    coarse_count: float = 5


@stored
@dataclass(frozen=True)
class ForecastStyle:
    """See `Fit.forecast`."""

    margins: str = "moments"
    calibration: Calibration = Calibration()


def chosen_style(style: ForecastStyle, family: Family, margins: str | None) -> ForecastStyle:
    """The `style`, with the user's `margins` if there are any."""
    if margins and margins != style.margins:
        require_choice("margins", margins, ("moments", "calibrated"))
    if margins == "calibrated" and not family.of_counts:
        warn(
            'margins="calibrated" is for counts, and changes nothing for these data. Leave it out.'
        )
    return replace(style, margins=margins or style.margins)


@stored
@dataclass(frozen=True, eq=False)
class FittedModel:
    """What was asked for and what came out. The properties are derived from the fields."""

    model: Model
    data: Dataset
    options: Options
    estimate: Estimate
    # What was compiled, with users' functions as they were then. It is not stored, and is made
    # again when needed.
    compiled: Plan | None = None
    style: ForecastStyle = ForecastStyle()
    outside: dict[str, Any] | None = None  # what those functions read, in an earlier pickle
    digests: tuple[str, ...] = ()  # JAX's version, and then what each of them computed
    constants: tuple[Constants, ...] = ()  # of each

    def to_stored(self) -> dict[str, object]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        if (plan := state.pop("compiled")) is not None and plan.functions():
            state["digests"] = (jax.__version__, *(one.digest for one in plan.functions()))
            state["constants"] = tuple(one.constants for one in plan.functions())
        return state

    @property
    def recursion(self) -> Recursion:
        return self.plan.recursion

    @cached_property
    def plan(self) -> Plan:
        if self.compiled is not None:
            return self.compiled
        with own_settings():  # or JAX would round the arrays that it unpickles
            model = with_outside_values(self.model, self.outside or {})
            options = with_outside_values(self.options, self.outside or {})
        recursion = model.bind(self.data.labels, options.nonnegative)
        plan = options.plan(recursion, self.data.labels, len(self.data.index), gaps=self.data.gaps)
        digests = self.digests[1:] if self.digests[:1] == (jax.__version__,) else ()
        for function, digest, constants in zip_longest(plan.functions(), digests, self.constants):
            if function is not None:
                function.expect(digest, constants)
        return plan

    def refitted(self) -> "FittedModel":
        """With the estimate that belongs to the other fields."""
        return replace(self, estimate=fit_one(self.plan, self.inputs, self.controls))

    @cached_property
    def derived(self) -> dict[object, Any]:
        """What later parts have worked out from this record, and would not work out again."""
        return {}

    def draws(self, bootstrap: int | None) -> int | None:
        """A test's or an interval's `bootstrap=`, or else the fit's own."""
        if bootstrap is None:
            return self.options.bootstrap
        return require_count("bootstrap", bootstrap, 0, most=MOST_DRAWS)

    @cached_property
    def controls(self) -> Controls:
        return self.options.controls(self.recursion, self.data.labels)

    @property
    def inputs(self) -> Inputs:
        return self.data.inputs(
            first_stage_weights(self.options.first_stage_weights, *self.data.y.shape)
        )

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.recursion.params.names(self.data.labels), name="parameter")

    @cached_property
    def free(self) -> np.ndarray:
        """(m,): the parameters that were estimated."""
        return np.isnan(self.controls.fixed)

    @cached_property
    def cov(self) -> np.ndarray:
        m = len(self.names)
        require_room(f"The covariance of {m:,} parameters", 32.0 * m**2, "Use bse.")
        return covariance_of(self.estimate, self.recursion)

    @property
    def effective(self) -> np.ndarray:
        """(m,): how much of a parameter each counts as.

        Those that are shrunk share their kind's effective number.
        """
        if self.plan.kinds is None:
            return (self.free & ~self.dropped).astype(float)
        assert self.estimate.shrunk is not None
        kinds = self.plan.kinds.of_parameters
        counts = np.bincount(kinds[self.free] + 1, minlength=len(self.plan.kinds.columns) + 1)[1:]
        return self.free * np.where(
            kinds < 0, 1, (self.estimate.shrunk.effective / np.maximum(counts, 1))[kinds]
        )

    @property
    def anchored(self) -> bool:
        """Whether a prior pulls the coefficients towards 0, which no test allows for."""
        return self.plan.kinds is not None and self.plan.kinds.anchored

    @property
    def dropped(self) -> np.ndarray:
        """(m,): the cross effects that `sparse` set to 0."""
        return self.plan.sparse & were_dropped(self.estimate.params, self.estimate.bse)

    @property
    def selected(self) -> bool:
        """Whether the data chose the model's terms, or a prior pulled them towards 0."""
        return self.anchored or self.plan.sparse

    @property
    def errors(self) -> np.ndarray:
        """(m,): the standard errors as they are shown."""
        return np.where(self.dropped, np.nan, self.estimate.bse)

    @property
    def status(self) -> Status:
        return Status(int(self.estimate.status))

    @property
    def converged(self) -> bool:
        return bool(self.estimate.converged)

    @property
    def nobs(self) -> int:
        return len(self.data.index) - self.recursion.lags

    @cached_property
    def persistence(self) -> float:
        return persistence_of(self.recursion, self.estimate.params, self.data.regressors)

    @property
    def working(self) -> Working:
        """The working covariance of a fit with two stages."""
        assert self.estimate.working is not None
        return self.estimate.working

    @property
    def first_stage(self) -> "FittedModel | None":
        if not self.options.two_stage or self.estimate.first_stage is None:
            return None
        options = self.options.one_stage(qmle=self.options.starts_with_qmle(self.recursion))
        plan = options.plan(self.recursion, self.data.labels, len(self.data.y), gaps=self.data.gaps)
        return replace(self, options=options, compiled=plan, estimate=self.estimate.first_stage)

    @property
    def safe_means(self) -> np.ndarray:
        """(T, n) means at which the family's variance is positive, by the weights' rule."""
        means, sample = self.estimate.fitted.astype(float), self.data.sample(self.recursion)
        return np.asarray(inside_range(self.recursion.family, means, sample)[0])

    @property
    def informative_y(self) -> np.ndarray:
        """y, with NaN in the cells that say nothing about the dispersion."""
        family, means = self.recursion.family, self.estimate.fitted.astype(float)
        cells = informative_cells(family, means, self.data.sample(self.recursion)).cells
        return np.where(np.tile(cells, family.groups), self.data.y, np.nan)

    @property
    def observed(self) -> pd.DataFrame:
        return self.data.table(self.data.y)

    @property
    def fitted(self) -> pd.DataFrame:
        return self.data.table(self.data.where_exposed(self.estimate.fitted))

    @property
    def residuals(self) -> pd.DataFrame:
        return self.data.table(self.data.y - self.estimate.fitted, total=0)

    def by_parameter(self, values: ArrayLike, name: str) -> pd.Series:
        return pd.Series(values, index=self.names, name=name, copy=True)


def fit_model(model: Model, data: Dataset, options: Options, setup: Setup) -> FittedModel:
    estimate = fit_from_the_best_start(data, options, setup)
    return FittedModel(model, data, options, estimate, setup.plan)
