"""Notes on a fit. Concerns are also issued as warnings; remarks are only in the summary."""

from collections.abc import Iterator

import numpy as np

from mwlse_jax.core.arrays import column_means
from mwlse_jax.core.errors import is_word, listing
from mwlse_jax.core.labels import row_name
from mwlse_jax.engine.derivatives.steps import is_separable
from mwlse_jax.engine.facets import Featured
from mwlse_jax.fitting.checks import constant_columns
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.hints import hints
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.runs import distinct_gap
from mwlse_jax.fitting.tables import working_variance

_ON_ZERO = 1e-6  # above an intercept's bound
_FEWEST_EVENTS = 10  # the usual rule of thumb of ten events
# The first stage is dominated when 1% of the rows carry this share of the variance of a quarter of
# its estimates. The share is about 0.25 for Poisson counts, and 0.7 where the MWLSE loses to the
# QMLE.
_DOMINANT_SHARE = 0.55
_FEWEST_ROWS_FOR_SHARES = 50  # in a shorter sample, one row has a large share by chance
# Rules of thumb: the share of a series' squared deviations that one row, or three, must have to be
# named.
_OUTLIER_SHARE, _BURST_SHARE, _FEWEST_ROWS_FOR_OUTLIERS = 0.7, 0.99, 30


def concerns(fit: FittedModel) -> list[str]:
    kinds = _about_the_solution, _about_the_weights, _about_the_data, _about_the_means
    return [note for about in kinds for note in about(fit)]


def _about_the_solution(fit: FittedModel) -> Iterator[str]:
    estimate = fit.estimate
    if not fit.converged:
        yield f"The fit did not converge: {fit.status.message}."
    stages = {"": estimate} | (
        {" in the first stage": first.estimate} if (first := fit.first_stage) else {}
    )
    for where, stage in stages.items():
        gaps = np.sort(stage.start_gaps[~np.isnan(stage.start_gaps)])
        minima = 1 + int((np.diff(gaps) > distinct_gap(fit.controls.tol)).sum())
        if minima > 1:
            yield (
                f"The {len(stage.start_gaps)} starts ended at {minima} different minima{where}; "
                "the lowest is kept."
            )
        if 0 < len(gaps) < len(stage.start_gaps):
            yield (
                f"{len(stage.start_gaps) - len(gaps)} of the {len(stage.start_gaps)} starts did "
                f"not converge{where}."
            )
    unidentified = fit.names[np.asarray(estimate.unidentified)]
    if len(unidentified):
        yield (
            f"Not identified, so the standard errors are NaN: {listing(unidentified, 12)}. Other "
            "values of these fit equally well. The usual causes are a collinear series or "
            "covariate, one that predicts some rows perfectly, and a mean lag whose B is zero."
        )
    if np.isnan(estimate.bse[~estimate.unidentified & fit.free]).any():
        yield "The Hessian is singular, so some standard errors are NaN. Leave out cov_type."
    if fit.persistence >= 1 - 1e-6:
        # A small shock may still fade, since log(1 + y) damps the feedback of small counts.
        yield (
            f"The persistence is {fit.persistence:.4f}, so the fitted process is not stationary: "
            "a large shock does not fade. In a short sample that may be chance. Otherwise a trend "
            "or a level shift is the usual cause; model it with a covariate."
        )


def _about_the_weights(fit: FittedModel) -> Iterator[str]:
    working, options = fit.estimate.working, fit.options
    yield from options.fallbacks(fit.recursion)
    if fit.options.weighted and working is not None:
        if working.clipped:
            yield (
                "The working correlation reached the edge of its range (1, or its lowest value) "
                "and was held just inside: some series are nearly copies of others. Drop one of "
                'them, or use correlation="independence".'
            )
        if working.moved_means:
            yield (
                f"{working.moved_means} first-stage means were at, past or near the edge of the "
                "data's range and were moved inwards to build the weights. The estimator stays "
                "consistent."
            )
    yield from _about_the_first_stage(fit)
    spread = np.nanstd(fit.data.y, axis=0)
    spread = np.where(spread > 0, spread, spread.max())
    unweighted = not options.starts_with_qmle(fit.recursion) and options.first_stage_weights is None
    joined = not is_separable(fit.recursion, fit.data.gaps)
    if unweighted and joined and spread.max() > 1e4 * spread.min():
        yield (
            f"Series '{fit.data.labels.components[spread.argmax()]}' varies "
            f"{spread.max() / spread.min():.0e} times as much as another, so unweighted least "
            "squares hardly sees the small one. Rescale the series, or pass first_stage_weights=1 "
            "/ y.var()."
        )
    if options.cov_type == "model" and (contradicted := _contradicted(fit)):
        yield (
            'cov_type="model" trusts the working variance, which the residuals of '
            f"{listing(contradicted)} contradict. Leave out cov_type."
        )


def _about_the_first_stage(fit: FittedModel) -> Iterator[str]:
    """Only where a QMLE first stage would be another one."""
    recursion, first = fit.recursion, fit.first_stage
    if first is None or first.options.estimator != "lse" or fit.nobs < _FEWEST_ROWS_FOR_SHARES:
        return
    squares = first.estimate.influence[:, first.estimate.bse > 0] ** 2
    positive = recursion.family.of_counts or recursion.family.of_amounts
    if recursion.params.free_signs or not positive or not squares.size:
        return
    few = -(-fit.nobs // 100)
    share = np.quantile(np.partition(squares, -few, axis=0)[-few:].sum(0) / squares.sum(0), 0.75)
    if share > _DOMINANT_SHARE:
        largest = row_name(fit.data.index, int((squares / squares.sum(0)).sum(1).argmax()))
        yield (
            f"The least-squares first stage is dominated by a few rows: {few} of the {fit.nobs}, "
            f"above all {largest}, carry {share:.0%} of the variance of some of its estimates. The "
            'MWLSE can then be less precise than the QMLE. Use estimator="adaptive".'
        )


def _about_the_data(fit: FittedModel) -> Iterator[str]:
    data, lags = fit.data, fit.recursion.lags
    if pairs := _identical_series(data, lags):
        yield (
            f"These series are identical: {listing([f'{a!r} and {b!r}' for a, b in pairs])}. Keep "
            "one of each pair."
        )
    if len(data.columns) > len(data.index) and len(data.index) < 20:
        yield (
            f"y has {len(data.index)} rows and {len(data.columns)} series. If it is transposed, "
            "pass y.T: time goes down the rows."
        )
    y, names = data.y[lags:], np.array(data.labels.components)
    events = (y > 0).sum(0)
    if fit.recursion.family.of_probabilities:
        events = np.minimum(events, (data.shares[lags:] < 1).sum(0))
    sparse = (events < _FEWEST_EVENTS) & (events < 0.1 * len(y)) & (fit.recursion.family.has_edge)
    if fit.recursion.size < len(names):
        return  # parameters pooled over many series do not hang on one of them
    if sparse.any() and fit.plan.kinds is None:
        yield (
            f"Very sparse, with fewer than {_FEWEST_EVENTS} events: "
            f"{listing(names[sparse].tolist())}. So few say little, as the intervals show; "
            'aggregate over time, share parameters, or pass shrinkage="auto".'
        )
    squares = np.nan_to_num((y - np.nanmedian(y, axis=0)) ** 2)
    dominated = squares.max(0) > _OUTLIER_SHARE * squares.sum(0)
    # A mean that is made of features winsorises a lone spike, but takes a burst for real.
    if robust := bool(fit.recursion.facet(Featured)):
        dominated |= np.sort(squares, 0)[-3:].sum(0) > _BURST_SHARE * squares.sum(0)
    for column in np.flatnonzero(dominated & ~sparse & (len(y) >= _FEWEST_ROWS_FOR_OUTLIERS))[:3]:
        row = lags + int(squares[:, column].argmax())
        yield (
            f"Series '{names[column]}' has an outlier, {data.y[row, column]:g} at "
            f"{row_name(data.index, row)}, which makes up most of its "
            f"variation{' and drives the fit' * (not robust)}. Check it; to leave it "
            'out, set it to NaN and pass missing="skip".'
        )


def _about_the_means(fit: FittedModel) -> Iterator[str]:
    recursion, lags = fit.recursion, fit.recursion.lags
    means, y = fit.fitted.iloc[lags:], fit.observed.iloc[lags:]
    family = recursion.family.given(fit.data.rows(slice(lags, None)).size)
    outside = ((means.to_numpy() < family.lowest) | (means.to_numpy() > family.highest)).sum(0)
    if outside.any():
        yield (
            f"{outside.sum()} fitted means of {listing(y.columns[outside > 0])} lie outside the "
            "range of the data."
        )
    if fit.estimate.floored:
        yield (
            "A season or a covariate marks rows that are all 0, and may predict those rows "
            "perfectly. A floor kept their means from vanishing, and the feedback was held below "
            "1. The means and forecasts can be used, but the coefficients that lower those rows "
            "are set by the floor. Read their intervals, and not their standard errors."
        )
    elif recursion.link.name != "identity":
        edge = ((means < 1e-8 * y.mean()) & y.notna() | (means > family.highest - 1e-8)).any()
        if edge.any():
            yield (
                f"Some fitted means of {listing(edge.index[edge])} are numerically at the edge of "
                "their range. A regressor may predict those rows perfectly; its estimate is then "
                "infinite in truth. To test a covariate, give it to score_test of a fit without it."
            )
    variance = y.var().to_numpy()
    exact = (((y - means) ** 2).mean().to_numpy() <= 1e-12 * variance) & (variance > 0)
    if exact.any():
        yield (
            f"The model fits {listing(y.columns[exact])} exactly, so the standard errors mean "
            "nothing. Is the series deterministic?"
        )


def _contradicted(fit: FittedModel) -> list[str]:
    """The series whose squared residuals clearly miss the variance in use by half or more."""
    lags = fit.recursion.lags
    with np.errstate(all="ignore"):
        ratios = ((fit.informative_y - fit.estimate.fitted) ** 2 / working_variance(fit))[lags:]
    mean = column_means(ratios, 1)
    error = np.sqrt(column_means((ratios - mean) ** 2, 0) / len(ratios))
    off = ((mean > 1.5) | (mean < 1 / 1.5)) & (np.abs(mean - 1) > 2.5 * error)
    return np.array(fit.data.labels.components)[off].tolist()


def remarks(fit: FittedModel, draws: int | None) -> list[str]:
    result, plain = [*fit.data.notes, *hints(fit)], fit.draws(draws) == 0
    if fit.plan.kinds is not None:
        result.append(
            "Intercepts, and other effects in the data's units, are compared relative to each "
            "series' level. The series' own values are in params and conf_int(), whose errors "
            "allow for the pull towards the common value on average over the series."
            + " They have no p-values; wald_test tests them in a fit without shrinkage."
            * (not (plain or fit.anchored))
        )
    if fit.plan.sparse:
        result.append(
            "The data chose the cross effects. The standard errors take that choice as given, and "
            "p-values or intervals would too, so there are none. wald_test and granger_test test "
            "in the fit without selection."
        )
    summed = fit.recursion.params.nonnegative and fit.recursion.family.of_probabilities
    if summed and (fit.estimate.on_bound & (fit.estimate.params > _ON_ZERO)).any():
        result.append(
            "A series' c, A and B sum to 1, so that its probability just stays in range, and all "
            'of them are flagged as on a bound. link="logit" has no such limit.'
        )
    if plain and not fit.plan.sparse:
        result.append(
            "The p-values and intervals take the estimates as normal, which fails in short samples "
            "and on bounds. They do so under bootstrap=0, and in a fit stored by 0.4.0 or earlier."
        )
    stated = not (fit.options.estimator == "lse" or is_word(fit.options.variance, "auto"))
    if stated and not fit.anchored and (contradicted := _contradicted(fit)):
        result.append(
            f"The dispersion of {listing(contradicted)} contradicts the working variance. Sandwich "
            'standard errors still hold, but estimator="adaptive", or the MWLSE with '
            'variance="auto", may be more precise.'
        )
    if len(constant := constant_columns(fit.recursion, fit.data)):
        result.append(
            "Constant, and so left out of the dispersion and the correlation: "
            f"{listing(constant.index)}."
        )
    if 0.98 <= fit.persistence < 1 - 1e-6:
        result.append(
            "The persistence is close to 1. If the series have a trend, model it with a covariate."
        )
    return result


def _identical_series(data: Dataset, lags: int) -> list[tuple[str, str]]:
    """Pairs of series that are copies of each other. Constant ones do not count."""
    first: dict[bytes, str] = {}
    d = len(data.columns)
    cells = {name: data.y[:, i::d] for i, name in enumerate(data.labels.series)}
    pairs = [
        (first.setdefault(y.tobytes(), name), name)
        for name, y in cells.items()
        if np.nanstd(y[lags:], axis=0).any()
    ]
    return [pair for pair in pairs if pair[0] != pair[1]]
