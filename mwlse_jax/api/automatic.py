"""`auto_fit`."""

from mwlse_jax.api.fitting import announced
from mwlse_jax.base.types import TableLike
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.models.ingarch import INGARCH
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import SeasonsLike
from mwlse_jax.results.fit import Fit
from mwlse_jax.selection.choosing import Wishes, choose


def auto_fit(
    y: TableLike,
    *,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    network: Network | None = None,
    seasons: SeasonsLike | None = None,
    family: str | None = None,
    missing: str = "skip",
    progress: bool | None = None,
) -> Fit:
    """Choose a model for the mean from the data, and fit it with the adaptive estimator.

    It searches over the link or the endemic-epidemic form, lags, seasons, a trend, shared or own coefficients and
    cross effects. The best of each form by a penalised deviance are compared by their forecasts 1 to 4 steps ahead.

    Args:
        y: counts, positive or binary series, in any form that `fit` takes.
        exog: covariates, as in `fit`. Every candidate has them all.
        exposure: as in `fit`.
        network: which series affect each other. Without one, cross effects come from the mean of all the others.
        seasons: those to try, each with its most harmonics, as in `INGARCH`; `()` for none. By default they come
            from the dates, or without dates from the periodogram.
        family: "counts", "positive" or "binary"; by default, what the values look like.
        missing: "skip" leaves NaN cells out; "raise" refuses them.
        progress: whether to show a bar; by default, on a terminal.

    Returns:
        An ordinary fit. Its `candidates` has the ranking, and `call` the call of `fit` that reproduces it.

    Example:
        >>> import mwlse_jax as mw
        >>> fit = mw.auto_fit(mw.datasets.meningococcal())
        >>> fit.forecast(12).quantiles([0.05, 0.5, 0.95]).shape
        (48, 3)
    """
    wishes = Wishes(network=network, seasons=seasons, family=family, missing=missing)
    # Any model that makes no columns of its own reads the table alike.
    return announced(Fit(choose(Dataset.of(INGARCH(), y, exog, exposure), wishes, progress=progress)))
