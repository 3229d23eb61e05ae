"""The result of a parametric bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing, require_level
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.inference.bootstrap import bias_corrected, bootstrap_fits
from mwlse_jax.reporting.summary import Summarized, Summary
from mwlse_jax.results.batch import BatchFit
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1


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
        if not names and fit.plan.kinds is None and fits.converged.any():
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
                "There are no bias-corrected estimates under a null, with shrinkage, if every "
                "refit failed, or in a bootstrap stored by 0.3.0 or earlier. Bootstrap again, "
                "without null and shrinkage."
            )
        return self._corrected.copy()

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each refit that converged."""
        return self.fits.to_frame()[self.fits.converged]

    @property
    def _estimated(self) -> pd.DataFrame:
        return self.params * np.where(np.asarray(self.fits.fixed, bool), np.nan, 1)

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
        columns: list[pd.Series | pd.DataFrame] = [
            self.estimate,
            self.params.mean().rename("bootstrap mean"),
            self.bse,
        ]
        if self.null:
            facts |= {"H0": f"{listing(self.null)} = 0", "p": f"{self.pvalue:.4f}"}
        else:
            columns.append(self.conf_int().set_axis(["2.5%", "97.5%"], axis=1))
        if self._corrected is not None:
            columns.append(self._corrected)
        return Summary(
            "Parametric bootstrap",
            facts,
            {"Estimates": pd.concat(columns, axis=1)},
            self.fits.summary().notes,
        )
