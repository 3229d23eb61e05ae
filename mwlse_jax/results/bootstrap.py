"""The parametric bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mwlse_jax.arrays import positions
from mwlse_jax.errors import InputError, listing, require_count, require_level
from mwlse_jax.estimation.inputs import Inputs
from mwlse_jax.results.batch import BatchFit
from mwlse_jax.results.paths import run_filter, run_paths
from mwlse_jax.results.report import Summary
from mwlse_jax.results.stored import Stored
from mwlse_jax.study.layout import Spread
from mwlse_jax.study.runs import fit_many

if TYPE_CHECKING:
    from mwlse_jax.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Stored):
    """Refits of simulated samples. Those that failed are counted and left out."""

    estimate: pd.Series
    fits: BatchFit
    null: tuple[str, ...]
    pvalue: float | None  # of the null, when one was given

    @property
    def params(self) -> pd.DataFrame:
        return self.fits.to_frame()[self.fits.converged]

    @property
    def failed(self) -> int:
        return int((~self.fits.converged).sum())

    @property
    def bse(self) -> pd.Series:
        return self.params.std().rename("std err")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, which stay inside the bounds."""
        require_level("alpha", alpha)
        if self.null:
            raise InputError(
                "These samples were drawn under a null, so they give a p-value only. "
                "Bootstrap without null for intervals."
            )
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis(["lower", "upper"], axis=1)

    def summary(self) -> Summary:
        facts = {"Replications": str(len(self.fits)), "Failed": str(self.failed)}
        columns: list[pd.Series | pd.DataFrame] = [self.estimate, self.params.mean().rename("bootstrap mean"), self.bse]
        if self.null:
            facts |= {"H0": f"{listing(self.null)} = 0", "p": f"{self.pvalue:.4f}"}
        else:
            columns.append(self.conf_int().set_axis(["2.5%", "97.5%"], axis=1))
        return Summary(
            "Parametric bootstrap", facts, {"Estimates": pd.concat(columns, axis=1)}, self.fits.summary().notes
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _samples(fit: "Fit", count: int, seed: int) -> np.ndarray:
    """Samples that share the data's conditioning rows, covariates and gaps."""
    recursion, data, lags, rng = fit._recursion, fit._data, fit._recursion.lags, np.random.default_rng(seed)
    theta, size = fit.params.to_numpy(), 1 if data.exposure is None else data.exposure[0]
    init = fit._controls.init._replace(rows=np.int32(1), values=np.asarray(fit._estimate.fitted)[0] / size)
    state = run_filter(recursion, theta, data, init, upto=lags)[1]
    drawn = run_paths(
        recursion, theta, state, data.rows(slice(lags, None)), count, lambda mean: fit._predictive.draw(rng, mean)
    )[1]
    samples = np.concatenate([np.tile(data.y[:lags], (count, 1, 1)), np.nan_to_num(drawn, nan=np.inf)], axis=1)
    return np.where(np.isnan(data.y), np.nan, samples)


def parametric(fit: "Fit", replications: int, seed: int, null: str | Sequence[str] | None) -> Bootstrap:
    count = require_count("replications", replications, 2)
    names = () if null is None else (null,) if isinstance(null, str) else tuple(null)
    held = np.isin(np.arange(len(fit._names)), positions("The model", list(fit._names), names))
    source = fit._refit(fit._options, held) if names else fit
    if not (fit.converged and source.converged):
        raise InputError(f"Cannot simulate from a fit that did not converge: {max(fit.status, source.status).message}.")
    if np.isnan(fit.bse[held]).any():
        raise InputError(f"{listing(names)} cannot be tested: not identified. Simplify the model first.")
    samples, inputs = _samples(source, count, require_count("seed", seed, 0)), fit._inputs

    def lane(number: int) -> Inputs:
        return inputs._replace(y=samples[number])

    outcomes = fit_many(fit._plan, fit._controls, lane, count, len(inputs.y), Spread(), None)
    fits = BatchFit.of(list(fit._names), outcomes, fit._plan, two_stage=fit._options.two_stage)
    fits._warn("bootstrap fits")
    pvalue = None
    if names:
        with np.errstate(invalid="ignore", divide="ignore"):
            statistics = ((fits.params / fits.bse)[fits.converged][:, held] ** 2).sum(1)
        statistics = statistics[~np.isnan(statistics)]
        pvalue = float((1 + (statistics >= (fit.tvalues[held] ** 2).sum()).sum()) / (1 + len(statistics)))
    return Bootstrap(fit.params, fits, names, pvalue)
