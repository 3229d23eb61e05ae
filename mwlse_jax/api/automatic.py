"""`auto_fit`."""

from mwlse_jax.api.fitting import with_warnings_issued
from mwlse_jax.base.types import TableLike
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.models.ingarch import INGARCH
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import SeasonsLike
from mwlse_jax.results.fit import Fit
from mwlse_jax.selection.pool import PoolOptions, fit_pool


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
    """Fit a pool of models that forecasts well without any choice of yours.

    Each of its four members reads fading averages of a series' past and of the others', with more or less of the
    seasons, and is fitted with shrinkage. Those that fit about as well as the best share the forecast's paths equally.
    A long run of zeros before a series begins is taken as not yet observed, and a clear shift of its level as lasting,
    each with a warning. A series that is the sum of the others is forecast as that sum.

    Args:
        y: counts, positive or binary series, in any form that `fit` takes.
        exog: covariates, as in `fit`. Every member has them all.
        exposure: as in `fit`.
        network: which series affect each other. Without one, cross effects come from the mean of all the others.
        seasons: each with its most harmonics, as in `INGARCH`; `()` for none. By default they come from the
            dates, or without dates from the periodogram.
        family: "counts", "positive" or "binary"; by default, what the values look like.
        missing: "skip" leaves NaN cells out; "raise" refuses them.
        progress: whether to show a bar; by default, on a terminal.

    Returns:
        The fit of the leading member, whose `forecast` and `filter` use the whole pool. Its `candidates` has the
        members and their weights, and `call` the call that reproduces it.

    Example:
        >>> import mwlse_jax as mw
        >>> fit = mw.auto_fit(mw.datasets.meningococcal())
        >>> fit.forecast(12).quantiles([0.05, 0.5, 0.95]).shape
        (48, 3)
    """
    options = PoolOptions(network=network, seasons=seasons, family=family, missing=missing)
    # Any model that makes no columns of its own reads the table alike.
    return with_warnings_issued(Fit(fit_pool(Dataset.of(INGARCH(), y, exog, exposure), options, progress=progress)))
