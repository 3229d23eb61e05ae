"""Impulse responses: how one more case in a series moves the later means of all."""

import itertools
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtri

from mwlse_jax.core.errors import InputError, listing, require_count, require_level, warn
from mwlse_jax.core.figures import BLUE, DOTTED_LINE, GREY, Figure, as_label, finish, subplots
from mwlse_jax.core.limits import MOST_DRAWS, MOST_STEPS
from mwlse_jax.core.summary import Summarized, Summary
from mwlse_jax.core.types import SeriesChoice, Theta
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.facets import Resting, at_rest
from mwlse_jax.engine.rollout import rollout
from mwlse_jax.engine.sample import Row
from mwlse_jax.fitting.filtering import require_unchanged
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.forecasting.paths import require_path_room
from mwlse_jax.forecasting.uncertainty import parameter_draws, standard_draws
from mwlse_jax.inference.bootstrap import parameter_ranges
from mwlse_jax.inference.hypotheses import require_converged, series_mask, unbounded
from mwlse_jax.inference.intervals import parameter_tests
from mwlse_jax.inference.null_fits import pressed
from mwlse_jax.storage import stored

# 16 MB an array.
_MOST_CELLS_AT_ONCE = 2e6
_MOST_RESPONSES = 5  # along each side of the grid


def _responses(
    recursion: Resting,
    steps: int,
    thetas: Array,
    level: Array,
    size: Array,
    exog: Array | None,
    shocks: Array,
) -> Array:
    """(draws, shocks, steps, n).

    The past rests at `level`, its last row is moved, and later rows equal their means.
    """
    link = recursion.link
    rows = jax.tree.map(lambda part: jnp.repeat(part[None], steps + 1, 0), Row(exog, size))
    rows = rows._replace(active=jnp.arange(steps + 1) > 0)

    def path(theta: Theta, last: Array) -> Array:
        def observe(predictor: Array, row: Row) -> Array:
            return jnp.where(row.active, link.mean(predictor) * size, last)

        prepared = recursion.params.prepare(theta)
        state = recursion.resting_state(prepared, level, size)
        return rollout(recursion, prepared, state, rows, observe, resting=link.predictor(level)).y[
            1:
        ]

    def response(theta: Theta, shock: Array) -> Array:
        if not recursion.family.discrete:
            # These data have no smallest event, and a step of 1 could be tiny or vast. The slope
            # suits all units.
            return jax.jvp(partial(path, theta), (level * size,), (shock,))[1]
        # An outcome of 0 or 1 cannot rise by one from its mean, so there the event is compared with
        # its absence.
        before = level * (size - shock * recursion.family.of_probabilities)
        return path(theta, before + shock) - path(theta, before)

    return jax.vmap(lambda theta: jax.vmap(partial(response, theta))(shocks))(thetas)


def _plausible(fit: FittedModel, level: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, m) draws of θ, each side of each parameter spread as far as its interval reaches.

    They pass the bounds. Effects that were all held at 0 or above would add up, over the indirect
    routes, to a spillover that is not there.
    """
    tests = parameter_tests(fit, plain=fit.draws(None) == 0)
    theta, errors = fit.estimate.params, fit.estimate.bse
    if tests.plain or fit.plan.kinds is not None:
        return parameter_draws(fit, count, rng)
    limits = tests.intervals(1 - level).T
    centre = theta if pressed(fit).any() else unbounded(fit.estimate)
    spreads = np.abs(limits - centre) / ndtri((1 + level) / 2)
    # A limit that is a bound says only that the interval reaches at least so far.
    spreads = np.where(limits == parameter_ranges(fit), np.fmax(spreads, errors), spreads)
    below, above = np.where(np.isfinite(spreads), spreads, errors)
    draws = standard_draws(fit, count, rng)
    return np.where(errors > 0, centre + draws * np.where(draws < 0, below, above), theta)


@stored
@dataclass(frozen=True, eq=False, repr=False)
class ImpulseResponse(Summarized):
    """What `Fit.impulse_response` returns.

    Attributes:
        level: of the intervals.
    """

    _table: pd.DataFrame
    level: float

    def table(self) -> pd.DataFrame:
        """The response with its `lower` and `upper` limits, by impulse, step and series."""
        return self._table.copy()

    def summary(self) -> Summary:
        """The further cases over all steps, in each series (columns) from one case (rows)."""
        groups = self._table["response"].groupby(["impulse", "series"], sort=False)
        totals = groups.sum().unstack(sort=False)
        facts = {"Steps": str(len(self._table.index.unique("step")))}
        return Summary("Impulse responses", facts, {"Further cases from one more": totals}, [])

    def plot(self) -> Figure:
        """A panel for each impulse and responding series, with the intervals."""
        return response_grid(self._table, self.level)


def impulse_responses(
    fit: FittedModel, steps: int, impulse: SeriesChoice, level: float, draws: int, seed: int
) -> ImpulseResponse:
    require_level("level", level)
    draws, seed = require_count("draws", draws, 2, most=MOST_DRAWS), require_count("seed", seed, 0)
    impulses = series_mask(fit, "impulse", fit.data.columns if impulse is None else impulse)
    steps = require_count("steps", steps, most=MOST_STEPS)
    require_converged(fit)
    require_unchanged(fit)
    recursion, data = at_rest(fit.recursion), fit.data
    if recursion.memory == 0:
        raise InputError("The model has no lags, so a case has no later effect.")
    if (unknown := np.asarray(fit.estimate.unidentified)).any():
        raise InputError(
            f"The responses depend on {listing(fit.names[unknown])}: not identified. Simplify the "
            "model first."
        )
    require_path_room(recursion, steps, draws)
    chosen = np.flatnonzero(np.tile(impulses, recursion.family.groups))
    thetas = np.vstack(
        [fit.estimate.params, _plausible(fit, level, draws, np.random.default_rng(seed))]
    ).astype(float)
    size = np.ones(recursion.n) if data.sizes is None else data.sizes.mean(0)
    exog = None if data.regressors is None else data.regressors.mean(0)
    usual = np.asarray(data.sample(recursion).level), size, exog
    at_once = int(
        np.clip(_MOST_CELLS_AT_ONCE // (len(thetas) * steps * recursion.n), 1, len(chosen))
    )
    parts = []
    for first in range(0, len(chosen), at_once):
        shocks = np.eye(recursion.n)[np.resize(chosen[first:], at_once)]
        paths = compilation.run(_responses, (recursion, steps), thetas, *usual, shocks)
        paths = paths[:, : len(chosen) - first]
        lower, upper = np.nanquantile(paths[1:], [(1 - level) / 2, (1 + level) / 2], axis=0)
        lower = np.maximum(lower, 0) if recursion.params.nonnegative else lower
        if fit.plan.sparse:  # they would ignore the selection
            lower = upper = np.nan * lower
        parts.append([paths[0], np.minimum(lower, paths[0]), np.maximum(upper, paths[0])])
    columns = data.component_columns
    index = pd.MultiIndex.from_product(
        [columns[chosen], range(1, steps + 1), columns], names=["impulse", "step", "series"]
    )
    cells = np.concatenate(parts, axis=1).reshape(3, -1).T
    return ImpulseResponse(pd.DataFrame(cells, index, ["response", "lower", "upper"]), level)


def response_grid(table: pd.DataFrame, level: float) -> Figure:
    """A column of panels for each impulse, and a row for each series that responds."""
    impulses = table.index.unique("impulse")[:_MOST_RESPONSES]
    sizes = table.loc[impulses, "response"].abs().groupby("series", sort=False).sum()
    responses = sizes.index[sizes.rank(ascending=False, method="first") <= _MOST_RESPONSES]
    if len(impulses) * len(responses) * len(table.index.unique("step")) < len(table):
        warn(
            f"Only the first {len(impulses)} impulses and their {len(responses)} largest responses "
            "are drawn. Choose with impulse=."
        )
    down, across = len(responses), len(impulses)
    figure, axes = subplots(down, across, 1.5 + 2.2 * across, 0.9 + 1.5 * down, sharex=True)
    band = {"color": BLUE, "alpha": 0.2, "linewidth": 0, "label": f"{level:.0%} interval"}
    for panel, (response, impulse) in zip(
        axes, itertools.product(responses, impulses), strict=True
    ):
        part = table.xs((impulse, response), level=["impulse", "series"])
        panel.axhline(0, color=GREY, linewidth=0.8)
        panel.fill_between(part.index, part["lower"], part["upper"], **band)
        panel.plot(part.index, part["response"], label="change in the mean", **DOTTED_LINE)
        panel.set_title(f"{as_label(impulse)} → {as_label(response)}", loc="left", fontsize=9)
        panel.xaxis.get_major_locator().set_params(integer=True)
    figure.supxlabel("steps after one more case", fontsize=10)
    finish(figure, axes[0])
    return figure
