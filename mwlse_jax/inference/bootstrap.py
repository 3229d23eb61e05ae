"""The parametric bootstrap, and its result."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mwlse_jax.core.arrays import positions
from mwlse_jax.core.errors import (
    ConvergenceWarning,
    InputError,
    listing,
    require_count,
    require_level,
    warn,
)
from mwlse_jax.core.limits import MOST_DRAWS
from mwlse_jax.core.summary import Summarized, Summary
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.facets import Resting, persistence_of
from mwlse_jax.engine.plan import Init, Inputs, build_sample
from mwlse_jax.engine.recursion import Limits, Recursion
from mwlse_jax.engine.result import Estimate
from mwlse_jax.fitting.batches import BatchFit
from mwlse_jax.fitting.chunking import Chunking
from mwlse_jax.fitting.filtering import FilterRun, require_unchanged
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.runs import FitOutcomes, StageOutcome, bucketed, fit_many
from mwlse_jax.forecasting.distributions.base import Predictive
from mwlse_jax.forecasting.distributions.choice import distribution_of
from mwlse_jax.forecasting.paths import drawn_values, require_path_room
from mwlse_jax.forecasting.uncertainty import shrinking_errors
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1

_CORRECTION_STEPS = 20  # in which a correction of the bias is cut back, until it is admissible
# A parameter runs off if this share of its draws lie so many robust standard deviations from their
# median. Of normal draws, none would.
_STRAY_SHARE, _STRAY_DISTANCE = 0.01, 6
_MAD_TO_SD = 1.4826
_HARMLESS_SHARE = 0.1  # of the draws that may fail without a warning


def simulated_samples(
    fit: FittedModel, predictive: Predictive, thetas: np.ndarray | int, rng: np.random.Generator
) -> np.ndarray:
    """Samples that share the data's conditioning rows, covariates and gaps.

    There is one for each row of `thetas`; or so many at the fit's estimate.
    """
    recursion, data, lags = fit.recursion, fit.data, fit.recursion.lags
    theta, size = fit.estimate.params, 1 if data.sizes is None else data.sizes[0]
    if isinstance(thetas, int):
        thetas = np.broadcast_to(theta, (thetas, len(theta)))
    require_path_room(recursion, len(data.y), len(thetas))
    init = fit.controls.init._replace(
        rows=np.int32(1), values=np.asarray(fit.estimate.fitted)[0] / size
    )
    require_unchanged(fit)
    run, samples = FilterRun(recursion, theta, data, init), np.empty((len(thetas), *data.y.shape))
    samples[:, :lags], modelled = data.y[:lags], data.rows(slice(lags, None))
    if recursion.facet(Resting):
        samples[:, lags:] = drawn_values(
            recursion, thetas.astype(float), run.state_before(lags), modelled, predictive, rng
        )
    else:
        distinct, lanes = np.unique(thetas, axis=0, return_inverse=True)
        means, draw = np.array([one.means for one in run.at(distinct)]), predictive.drawing(rng)
        for row, sizes in enumerate(modelled.size * np.ones_like(modelled.y), lags):
            samples[:, row] = draw(means[lanes.ravel(), row], sizes)
    samples[np.isnan(samples)] = np.inf  # an explosion, which must not pass for a gap
    samples[:, np.isnan(data.y)] = np.nan
    return samples


def inputs_of_draws(fit: FittedModel) -> Inputs:
    """What `simulated_samples` are fitted with, each in the place of y.

    Without a state of rest, paths would drift away from the data, and small counts die out. The
    means of such a model therefore follow the data in all samples and in their fits: a fixed-design
    bootstrap (Gonçalves and Kilian 2004).
    """
    return fit.inputs if fit.recursion.facet(Resting) else fit.inputs._replace(fed=fit.data.y)


def refits(fit: FittedModel, samples: np.ndarray) -> FitOutcomes:
    """The fit's estimator on each sample."""
    inputs, controls, shrunk = inputs_of_draws(fit), fit.controls, fit.estimate.shrunk
    # Samples from shrunk coefficients would show too small a spread, so the refits keep the fit's.
    controls = controls if shrunk is None else controls._replace(spreads=shrunk.spread)

    def lane(number: int) -> Inputs:
        return inputs._replace(y=samples[number])

    return fit_many(fit.plan, controls, lane, len(samples), len(inputs.y), Chunking(), None)


def generator_for(seed: int, *fits: FittedModel) -> np.random.Generator:
    """Also checks that these can be simulated from."""
    if not all(fit.converged for fit in fits):
        raise InputError(
            "Cannot simulate from a fit that did not converge: "
            f"{max(fit.status for fit in fits).message}."
        )
    return np.random.default_rng(require_count("seed", seed, 0))


def require_unshrunk(fit: FittedModel) -> None:
    if fit.plan.sparse:
        raise InputError("bootstrap= does not work with sparse. Fit the model without it.")
    if fit.plan.kinds is not None:
        raise InputError(
            "bootstrap= does not work with shrinkage, which auto_fit uses too: its pull would "
            "count as a bias. Fit a model without shrinkage, or use fit.bootstrap().conf_int()."
        )


def require_right_mean(fit: FittedModel) -> None:
    if fit.plan.cov_type == "hac":
        raise InputError(
            'Score tests and bootstrap= take the mean as right, and cov_type="hac" does not. Fit '
            "the larger model, and use wald_test or conf_int without bootstrap."
        )


def count_failures(usable: np.ndarray, least: int = 1) -> int:
    """Refuses if fewer than `least` draws remain, and warns if over a tenth are left out."""
    failed = int((~usable).sum())
    said = (
        f"{failed} of {len(usable)} bootstrap draws failed: the sample exploded, or its fit did "
        "not converge or was not identified."
    )
    if len(usable) - failed < least:
        raise InputError(
            f"{said} Too few remain. Check that the model, and any null, is stationary and "
            "identified."
        )
    if failed > _HARMLESS_SHARE * len(usable):
        warn(f"{said} They are left out.", ConvergenceWarning)
    return failed


def bootstrap_fits(
    fit: FittedModel, replications: int, seed: int, null: Sequence[str]
) -> tuple[FitOutcomes, float | None]:
    """Refits of samples from the fit; or from one under the `null`, with its p-value."""
    count = require_count("replications", replications, 2, most=MOST_DRAWS)
    held = np.isin(np.arange(len(fit.names)), positions("The model", list(fit.names), null))
    source = fit
    if null:
        if fit.plan.sparse:
            require_unshrunk(fit)
        require_right_mean(fit)
        fixed = fit.by_parameter(np.where(held, 0.0, fit.controls.fixed), "fixed").dropna()
        source = replace(
            fit, options=replace(fit.options, fixed=fixed), compiled=fit.plan
        ).refitted()
    rng = generator_for(seed, fit, source)
    if np.isnan(fit.estimate.bse[held]).any():
        raise InputError(
            f"{listing(null)} cannot be tested: fixed or not identified. Free it, or simplify the "
            "model."
        )
    outcomes = refits(fit, simulated_samples(source, distribution_of(source), count, rng))
    if null:
        return outcomes, _pvalue(fit.estimate, outcomes.final, held)
    if fit.estimate.shrunk is None:
        return outcomes, None
    return outcomes._replace(final=_around_estimate(fit, outcomes.final, rng)), None


def _limits(recursion: Recursion, gaps: bool, inputs: Inputs, init: Init) -> Limits:
    return recursion.params.space(build_sample(recursion, inputs, init, gaps=gaps))


def limits_of(fit: FittedModel) -> Limits:
    """The parameter space that the fit searched."""
    recursion, gaps = fit.recursion, fit.data.gaps
    inputs = bucketed(recursion, fit.data.inputs(), gaps, fit.options.dtype)
    with compilation.unoptimised_up_to(sys.maxsize):  # it runs once
        space = compilation.run(_limits, (recursion, gaps), inputs, fit.controls.init)
    # The solver's limits on a regression are in its orthogonal basis, and say nothing of θ.
    places = [place for part in recursion.params.regressions for place in part.parameters.ravel()]
    recombined = np.isin(np.arange(recursion.size), places)
    lower, upper = np.where(recombined, recursion.params.bounds, space[:2])
    return Limits(lower, upper, space.rows, space.ceilings)


def parameter_ranges(fit: FittedModel) -> tuple[np.ndarray, np.ndarray]:
    """(m,) each: the lowest and the highest value that a parameter can have on its own."""
    if "limits" not in fit.derived:
        fit.derived["limits"] = limits_of(fit)
    lower, upper, rows, ceilings = map(np.asarray, fit.derived["limits"])
    stated = fit.recursion.params.lower
    with np.errstate(divide="ignore"):
        alone = (ceilings[:, None] / rows).min(0, initial=np.inf)
    return np.where(np.isfinite(stated), stated, lower), np.fmin(
        upper, np.where(stated == 0, alone, upper)
    )


def runs_off(fit: FittedModel, drawn: np.ndarray) -> np.ndarray:
    """(m,): unbounded parameters with draws far from the rest, as the log of a rate near 0 has.

    The mean and the spread of such draws say nothing.
    """
    distances = np.abs(drawn - np.median(drawn, 0))
    scale = np.fmax(_MAD_TO_SD * np.median(distances, 0), fit.estimate.bse)
    stray = (distances > _STRAY_DISTANCE * scale).mean(0) > _STRAY_SHARE
    return stray & np.isinf(fit.recursion.params.lower)


def bias_corrected(fit: FittedModel, drawn: np.ndarray) -> np.ndarray:
    """θ less the bias of the `drawn` estimates, clipped to the bounds.

    As in Kilian (1998), the correction is cut back if it would leave the stationary region, or pass
    a row sum's ceiling.
    """
    theta, (lower, upper, rows, ceilings) = fit.estimate.params, map(np.asarray, limits_of(fit))
    bias = np.where(runs_off(fit, drawn), np.median(drawn, 0), drawn.mean(0)) - theta
    for share in np.linspace(1, 0, _CORRECTION_STEPS, endpoint=False):
        corrected = np.where(fit.free, np.clip(theta - share * bias, lower, upper), theta)
        persistence = persistence_of(fit.recursion, corrected, fit.data.regressors)
        if (rows @ corrected <= ceilings).all() and not persistence >= max(1, fit.persistence):
            return corrected
    return theta


def _around_estimate(
    fit: FittedModel, refits: StageOutcome, rng: np.random.Generator
) -> StageOutcome:
    """Refits are shrunk twice, and show the noise alone.

    They are moved back, and given the error of shrinking.
    """
    converged = refits.status == 0
    if not converged.any():
        return refits
    noise = refits.params - refits.params[converged].mean(0)
    errors = noise + shrinking_errors(fit, len(converged), rng)
    params = np.clip(fit.estimate.params + errors, *fit.recursion.params.bounds)
    return refits._replace(params=np.where(converged[:, None], params, refits.params))


def _pvalue(observed: Estimate, drawn: StageOutcome, held: np.ndarray) -> float:
    """The statistic is the sum of z² over the `held` parameters."""
    with np.errstate(invalid="ignore", divide="ignore"):
        statistics = ((drawn.params / drawn.bse)[drawn.status == 0][:, held] ** 2).sum(1)
        own = ((observed.params / observed.bse)[held] ** 2).sum()
    statistics = statistics[~np.isnan(statistics)]
    return float((1 + (statistics >= own).sum()) / (1 + len(statistics)))


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Summarized, OpensVersion1):
    """What `Fit.bootstrap` returns: the refits of simulated samples.

    Those that failed are counted and left out.

    Under `shrinkage` the refits keep the fit's spreads. Their estimates are centred on the fit's,
    and have a draw of the error that shrinking causes added, so that the intervals allow for it.

    Attributes:
        fits: all refits, as a `BatchFit`.
        pvalue: of the `null`, if one was given; otherwise None.
    """

    estimate: pd.Series
    fits: BatchFit
    null: tuple[str, ...]
    pvalue: float | None
    _corrected: pd.Series | None = None

    @classmethod
    def of(
        cls, fit: FittedModel, replications: int, seed: int, null: str | Sequence[str] | None
    ) -> "Bootstrap":
        names = () if null is None else (null,) if isinstance(null, str) else tuple(null)
        outcomes, pvalue = bootstrap_fits(fit, replications, seed, names)
        fits = BatchFit.of(
            outcomes, fit.model, fit.plan, fit.options, fit.data, what="bootstrap fits"
        )
        corrected = None
        if not (names or fit.plan.sparse) and fit.plan.kinds is None and fits.converged.any():
            values = bias_corrected(fit, fits.params[fits.converged])
            corrected = fit.by_parameter(values, "bias-corrected")
        return cls(
            fit.by_parameter(fit.estimate.params, "estimate"), fits, names, pvalue, corrected
        )

    @property
    def bias_corrected(self) -> pd.Series:
        """The estimates less the refits' mean error, within the bounds.

        The correction is cut back where it would make a stationary fit explosive.
        """
        if self._corrected is None:
            raise InputError(
                "There are no bias-corrected estimates under a null, with shrinkage or sparse, if "
                "every refit failed, or in a bootstrap stored by 0.3.0 or earlier. Bootstrap "
                "again, without those."
            )
        return self._corrected.copy()

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each refit that converged."""
        return self.fits.to_frame()[self.fits.converged]

    @property
    def _estimated(self) -> pd.DataFrame:
        held = np.broadcast_to(np.asarray(self.fits.fixed, bool), self.fits.params.shape)
        return self.params * np.where(held.all(0), np.nan, 1)

    @property
    def failed(self) -> int:
        """How many refits did not converge."""
        return int((~self.fits.converged).sum())

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the refits' estimates; NaN for a fixed parameter."""
        return self._estimated.std().rename("std err")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals. In short samples `Fit.conf_int(bootstrap=n)` covers better.

        Args:
            alpha: one minus the intervals' level.

        Returns:
            A row for each parameter, with its `lower` and `upper` limit.
        """
        require_level("alpha", alpha)
        if self.null:
            raise InputError(
                "These samples were drawn under a null, so they give a p-value only. Bootstrap "
                "without null for intervals."
            )
        return self._estimated.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis(
            ["lower", "upper"], axis=1
        )

    def summary(self) -> Summary:
        """A `Summary` of the bootstrap means and errors, with the intervals or the p-value."""
        facts = {"Replications": str(len(self.fits)), "Failed": str(self.failed)}
        columns = [self.estimate, self.params.mean().rename("bootstrap mean"), self.bse]
        if self.null:
            facts |= {"H0": f"{listing(self.null)} = 0", "p": f"{self.pvalue:.4f}"}
        else:
            columns.append(self.conf_int().set_axis(["2.5%", "97.5%"], axis=1))
        if self._corrected is not None:
            columns.append(self._corrected)
        tables = {"Estimates": pd.concat(columns, axis=1)}
        return Summary("Parametric bootstrap", facts, tables, self.fits.summary().notes)
