"""A single fit's search for a better minimum than that of its default start.

The first stage is run again from other starts, in the fit's own program. A minimum replaces the
default's only if it is clearly lower and forgets the starting mean. Those that do not, with A near
1 and B near 0, merely trace a drift away from that mean.
"""

from functools import cache, partial

import numpy as np

from mwlse_jax.engine.derivatives.steps import feeds_back, is_separable
from mwlse_jax.engine.options import Options
from mwlse_jax.engine.plan import SEARCHED_STARTS
from mwlse_jax.engine.recursion import Recursion, functions_of
from mwlse_jax.engine.result import Estimate
from mwlse_jax.fitting.checks import Setup
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.runs import fit_one

_CLEAR_GAIN = 1.0  # in the scaled deviance: what one needless parameter gains
# A minimum forgets if the second half of the sample keeps under this share of a change in `init`.
_REMEMBERED, _INIT_CHANGE = 0.01, 0.1


def _is_searched(recursion: Recursion, options: Options, first: Estimate | None = None) -> bool:
    if options.n_starts is not None or options.start is not None or options.shrinkage is not None:
        return False
    if options.estimator in ("adaptive", "qmle"):
        # A mean without feedback, under our own links, has one minimum.
        return feeds_back(recursion)
    # The paper's estimators keep the paper's one start, unless it is the user's and has failed.
    failed = first is not None and (not first.converged or first.unidentified.any())
    return bool(functions_of(recursion) and failed)


def series_losses(recursion: Recursion, data: Dataset, stage: Estimate, quasi: bool) -> np.ndarray:
    """(n,): each series' deviance up to a constant, or its squared errors over the variance."""
    y, mean = data.y[recursion.lags :], stage.fitted[recursion.lags :].astype(float)
    if not recursion.family.cellwise:
        return np.full(recursion.n, 2 * stage.objective / recursion.n)
    family = recursion.family.given(data.rows(slice(recursion.lags, None)).size)
    with np.errstate(all="ignore"):
        if quasi:
            cells = -2 * family.log_likelihood(y, mean, scaled=False)
        else:
            cells = (y - mean) ** 2 / np.nanmean(family.variance(0 * y + np.nanmean(y, 0)), 0)
    return np.where(np.isnan(y), 0, cells).sum(0)


def fit_from_the_best_start(data: Dataset, options: Options, setup: Setup) -> Estimate:
    (plan, controls, weights), recursion = setup, setup.plan.recursion
    run = partial(fit_one, plan, data.inputs(weights))
    once = controls._replace(reweightings=np.int32(0), must_settle=np.False_)
    whole = cache(partial(run, controls))
    # Among many series some nearly always find a better start, so the later stages wait for that.
    waiting = plan.bordered and options.two_stage and _is_searched(recursion, options)
    first = (run(once) if waiting else whole()).first_stage
    assert first is not None
    if not (np.isnan(controls.fixed).any() and _is_searched(recursion, options, first)):
        return whole()
    losses = partial(series_losses, recursion, data, quasi=bool(controls.quasi_first))

    def remembers(stage: Estimate) -> np.ndarray:
        init = stage.fitted[0] / np.broadcast_to(data.size, data.y.shape)[0]
        moved = once.init._replace(values=((1 - _INIT_CHANGE) * init).astype(stage.params.dtype))
        change = run(once._replace(fixed=stage.params, init=moved)).fitted - stage.fitted
        later = np.abs(change / data.size)[len(change) // 2 :].max(0)
        return later > _REMEMBERED * _INIT_CHANGE * np.abs(init)

    # Where the loss splits by series, each takes its own best minimum.
    apart = is_separable(recursion, data.gaps) and recursion.n > 1
    theta, lowest = first.params, losses(first) if first.converged else np.full(recursion.n, np.inf)
    for number in range(1, SEARCHED_STARTS):
        other = run(once._replace(nth_start=np.int32(number)))
        with np.errstate(all="ignore"):
            gains = (lowest - losses(other)) / np.tile(other.dispersion, recursion.family.groups)
            better = other.converged & ((gains if apart else np.nansum(gains)) > _CLEAR_GAIN)
        if better.any():
            better = better & ~(remembers(other) if apart else remembers(other).any())
        theta = np.where(better[recursion.params.owners] if apart else better, other.params, theta)
        lowest = np.where(better, losses(other), lowest)
    if not waiting and np.array_equal(theta, first.params, equal_nan=True):
        return whole()
    again = run(controls._replace(start=theta))
    return again if again.converged or not whole().converged else whole()
