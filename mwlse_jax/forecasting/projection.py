"""Forecast means and paths, with the estimates taken as known or drawn."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mwlse_jax.core.arrays import column_means, round_up
from mwlse_jax.engine.derivatives.steps import is_linear
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.filtering import filter_with
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.forecasting.distributions.choice import distribution_of
from mwlse_jax.forecasting.paths import Paths, Start, for_each_path, run_paths, starting_states
from mwlse_jax.forecasting.runaway import FAR_PAST_THE_RECORD, records
from mwlse_jax.forecasting.uncertainty import CoefficientDraws
from mwlse_jax.models.linear.blocks import Matrices

# Each draw filters the whole past again, so there are few, and the paths take them in turn.
_COEFFICIENT_DRAWS = 100


class Projection(NamedTuple):
    # (steps, n), at the estimates: exact for a linear mean, else the average conditional mean.
    means: np.ndarray
    values: np.ndarray  # (paths, steps, n)
    # Each distribution that was drawn from, with the conditional means of its paths, and its share.
    sources: list[tuple[Any, np.ndarray, float]]
    totals: tuple[int, ...] = ()  # the series that are sums of others

    @property
    def discrete(self) -> bool:
        return self.sources[0][0].discrete

    def log_density(self, future: Dataset) -> np.ndarray:
        """(steps, d): the paths' average of the conditional one."""
        with np.errstate(all="ignore"):
            each = [
                special.logsumexp(
                    one.given(future.size).log_density(future.y, means), 0, share / len(means)
                )
                for one, means, share in self.sources
            ]
            return special.logsumexp(each, axis=0)


def _with_later_signs(
    fit: FittedModel, past: Dataset, future: Dataset, rng: np.random.Generator
) -> tuple[Dataset, Callable[[int, int], np.ndarray] | None]:
    """The future with the past share of negative signs, and so many paths' designs in a step.

    A path draws a whole past row of signs, so that the series' signs agree as often as they did.
    """
    if past.negative is None:
        return future, None
    assert future.design is not None and isinstance(fit.recursion, Matrices)
    known, column = ~np.isnan(past.negative), fit.recursion.sign_column
    shares = column_means(past.negative, 0.5)
    seen, design = (
        np.where(known, past.negative, shares)[known.any(1) | ~known.any()],
        future.design.copy(),
    )
    design[1:, :, column] = shares

    def designs(count: int, step: int) -> np.ndarray:
        own = np.repeat(design[step][None], count, 0)
        if step:
            own[..., column] = seen[rng.integers(len(seen), size=count)]
        return own

    return replace(future, design=design), designs


def project(
    fit: FittedModel,
    past: Dataset,
    future: Dataset,
    count: int,
    rng: np.random.Generator,
    *,
    margins: str | None = None,
    uncertainty: bool,
) -> Projection:
    """From the end of `past`, which starts with the fit's own rows."""
    recursion, predictive = fit.recursion, distribution_of(fit, margins)
    filtered = filter_with(fit, past)
    drawn = uncertainty and (fit.estimate.bse > 0).any()
    draws = CoefficientDraws(fit, filtered, min(count, _COEFFICIENT_DRAWS), rng) if drawn else None
    future, designs = _with_later_signs(fit, past, future, rng)
    first = deepcopy(rng)

    def simulated(starts: Sequence[Start], centres: np.ndarray | None = None) -> Paths:
        """With the same random numbers each time, so that only the coefficients differ."""
        rng.bit_generator.state = first.bit_generator.state
        draw, lanes = predictive.drawing(rng), round_up(count, len(starts))
        thetas = np.array([start.theta for start in starts])
        states = starting_states(recursion, past, starts, lanes, draw)
        paths = run_paths(
            recursion,
            thetas,
            states,
            lanes,
            future,
            draw,
            centres,
            designs and partial(designs, lanes),
        )
        return Paths(paths.means[:count], paths.values[:count])

    if is_linear(recursion):
        # A linear mean's expectation is the one path on which every value equals its mean.
        state = for_each_path(filtered.whole.state, 1)
        means = run_paths(recursion, filtered.theta, state, 1, future, lambda at, _: at).means[0]
        paths = simulated([Start.of(filtered)]) if draws is None else simulated(draws.starts, means)
        return Projection(means, paths.values, [(predictive, paths.means, 1.0)])
    # As many starts as there are draws, so that one program serves both.
    paths = simulated([Start.of(filtered)] * (1 if draws is None else len(draws.starts)))
    means = paths.means.mean(0)
    if draws is not None and np.isfinite(paths.values).all():
        # A nonlinear mean can explode whatever its persistence, and a user's has none.
        highest = np.maximum(records(recursion, past, future), np.abs(paths.means).max((0, 1)))
        while True:
            paths = simulated(draws.starts, means)
            runs_away = ~(np.abs(paths.means) <= FAR_PAST_THE_RECORD * highest).all(1)
            if not draws.shorten_for(runs_away):
                break
    return Projection(means, paths.values, [(predictive, paths.means, 1.0)])
