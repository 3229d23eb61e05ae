"""`simulate`, and the checked design of a simulation, which studies use too."""

import re
import secrets
from collections.abc import Sequence, Sized
from contextlib import suppress
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from mwlse_jax.core.arrays import as_floats, by_name, in_order
from mwlse_jax.core.errors import InputError, listing, require_count, warn
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.limits import MOST_REPLICATIONS, MOST_ROWS, MOST_SERIES, require_room
from mwlse_jax.core.types import TableLike
from mwlse_jax.core.xla import compilation
from mwlse_jax.core.xla.fusing import without_fusing
from mwlse_jax.core.xla.sealed import sealed_call
from mwlse_jax.core.xla.settings import is_traced, own_settings
from mwlse_jax.engine.derivatives.steps import is_linear
from mwlse_jax.engine.facets import at_rest, persistence_of
from mwlse_jax.engine.model import Model, require_model
from mwlse_jax.engine.recursion import Coefficients, Coefs, Recursion, functions_of
from mwlse_jax.engine.traced import (
    as_arrays,
    as_category_codes,
    as_inputs,
    as_key,
    exposure_or_trials,
    in_callers_precision,
    without_tracers,
)
from mwlse_jax.fitting.checks import check_exposed, check_exposure, check_row_sums
from mwlse_jax.fitting.chunking import Chunking
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.intake import with_regressors
from mwlse_jax.models.network import Network
from mwlse_jax.studies.draws.copulas import Copula, GaussianCopula
from mwlse_jax.studies.draws.margins import Counts, Margin, sampler_for
from mwlse_jax.studies.draws.paths import (
    SIMULATION_COPIES,
    Process,
    ProcessShape,
    sample_bytes,
    simulate_from,
    simulate_many,
    skeleton_explodes,
)
from mwlse_jax.studies.draws.stream import Key


def simulate(
    model: Model,
    coefs: Coefficients,
    nobs: int | pd.Index,
    *,
    copula: Copula | None = None,
    margin: Margin | None = None,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    trials: TableLike | None = None,
    signs: TableLike | None = None,
    series: int | Sequence[str] | None = None,
    replications: int | None = None,
    burn: int = 200,
    seed: int | None = None,
    key: Array | None = None,
) -> Any:
    """Draw samples from a model.

    Args:
        model: the form of the mean.
        coefs: a `Coefs`, a flat θ, or values by name such as `fit.params`. Their persistence must
            be below 1.
        nobs: the number of rows, or their dates if the model has a calendar season.
        copula: joins the series. Without one they are independent given the past.
        margin: their distribution; by default the family's, such as the Poisson.
        exog: covariates for the rows, as in `fit`.
        exposure: likewise. It must be positive.
        trials: likewise; the samples are then successes, by default binomial.
        signs: likewise; all samples share them.
        series: their number or names, where `coefs` does not show it.
        replications: how many samples.
        burn: rows that are drawn first and dropped, so that the start is forgotten. They use the
            first row of `exog`.
        seed: with a replication's number, it fixes that sample. By default a fresh one is drawn.
        key: a JAX key in place of those two, for one sample under `jit`, `vmap` or `shard_map`.
            The key, the coefficients, `exog` and `exposure` may then be traced. Replication i of a
            seed has the key `fold_in(key(seed), i)`.

    Returns:
        A (T, d) array, or (S, T, d) with `replications=S`. With a key it is a JAX array of floats,
        in which categories are codes, and a traced path that explodes is NaN.

    Example:
        >>> import mwlse_jax as mw
        >>> truth = mw.Coefs([2], [[0.3]], [[0.4]])
        >>> Y = mw.simulate(mw.INGARCH(), truth, 200, replications=20, seed=0)
        >>> Y.shape, round(Y.mean())  # the stationary mean is 2 / (1 - 0.3 - 0.4)
        ((20, 200, 1), 7)
    """
    exposure = exposure_or_trials(exposure, trials)
    traced = is_traced((coefs, exog, exposure))
    if (key is None and traced) or (key is not None and (seed or replications is not None)):
        raise InputError(
            "Traced arguments need key=, and a key replaces seed and replications. For many "
            "samples, vmap over keys."
        )
    shape, process, template = design = build_design(
        model,
        coefs,
        nobs,
        copula=copula,
        margin=margin,
        exog=without_tracers(exog, 1),
        exposure=without_tracers(exposure, 1),
        signs=signs,
        series=series,
        burn=burn,
        seed=secrets.randbits(63) if seed is None and key is None else seed or 0,
    )
    if key is not None:
        regressors = as_arrays(exog, exposure) if is_traced((exog, exposure)) else None
        return _from_key(model, design, key, regressors)
    count = require_count(
        "replications", 1 if replications is None else replications, most=MOST_REPLICATIONS
    )
    check_cost(shape, process, count, kept=True)
    samples = simulate_many(shape, process, count, Chunking())
    _require_finite(samples, template)
    if categories := template.labels.categories:
        codes = as_category_codes(samples, shape.recursion.family).astype(int)
        samples = np.array(
            categories, dtype=None if len(set(map(type, categories))) == 1 else object
        )[codes]
    elif shape.recursion.family.discrete:
        samples = samples.astype(np.int64)
    return samples[0] if replications is None else samples


# About what one core draws under the Gaussian copula; see benchmarks/simulation.py.
_ARRIVALS_A_SECOND = 3e7
_MANY_ARRIVALS = 300 * _ARRIVALS_A_SECOND  # five minutes' worth
Part = TypeVar("Part")
Design = tuple[ProcessShape, Process, Dataset]  # see `Population`


_MOST_GUESSED_SERIES = 40  # each is tried in turn; with more, the error asks for their number


def rows_of(nobs: int | pd.Index) -> pd.Index:
    return (
        nobs
        if isinstance(nobs, pd.Index)
        else pd.RangeIndex(require_count("nobs", nobs, most=MOST_ROWS))
    )


def template_of(
    model: Model,
    index: pd.Index,
    labels: Labels,
    exog: TableLike | None,
    exposure: TableLike | None,
    signs: TableLike | None = None,
) -> Dataset:
    empty = np.zeros((0, len(index), len(labels.components)))
    return with_regressors(
        Dataset(empty, index, pd.Index(labels.series), labels), model, exog, exposure, signs=signs
    )


def _require_finite(samples: np.ndarray, template: Dataset) -> None:
    for replication, row, column in np.argwhere(~np.isfinite(samples))[:1]:
        raise InputError(
            f"The mean of series '{template.labels.components[column]}' exploded or left the range "
            f"of the data by row {row} of replication {replication}. Use coefficients and "
            "covariates that keep it stable and in range. A CustomModel's counts may have means "
            "above a million only with margin=mw.QuantileCounts()."
        )


def _from_key(
    model: Model, design: Design, key: Array, regressors: list[Array | None] | None
) -> Array:
    shape, process, template = design
    family = shape.recursion.family
    try:
        words = jax.random.key_data(key)
    except TypeError:
        words = jnp.zeros(0)
    if words.shape != (2,):
        raise InputError("key must be one key of JAX's default kind, such as jax.random.key(0).")

    def sample(process: Process, words: Array, regressors: list[Array | None] | None) -> Array:
        if regressors is not None:
            empty = jnp.zeros((shape.nobs, shape.recursion.d))
            inputs = as_inputs(model, empty, regressors[0], regressors[1], "float64", gaps=False)[1]
            process = process._replace(
                exog=inputs.exog, exposure=inputs.exposure, resting_mean=None
            )
        process = process._replace(theta=process.theta.astype(float))
        with without_fusing():
            path = simulate_from(shape, process, Key(words[0], words[1]))
        return as_category_codes(path, family)

    refusal = "Discrete draws have no derivatives." if family.discrete else None
    arguments = (process, words, regressors)
    path = sealed_call(("sample", as_key(model), shape), sample, arguments, refusal=refusal)
    if not is_traced(path):
        _require_finite(np.asarray(path)[None], template)
    return in_callers_precision(path)


def categories_of(model: Model, coefs: Coefficients) -> tuple[Any, ...]:
    if not model.categorical:
        return ()
    if (given := getattr(model, "categories", None)) is not None:
        return given
    if isinstance(coefs, Coefs) and np.ndim(coefs.c) == 2:
        return tuple(range(len(coefs.c) + 1))
    raise InputError(
        "A simulation must be told the categories. Use CategoricalAR(categories=3), or list their "
        "labels."
    )


def series_in(model: Model, coefs: Coefs) -> int:
    """The number of series that `coefs` is for."""
    groups = max(len(categories_of(model, coefs)) - 1, 1)
    c, *matrices = (np.zeros(0) if part is None else as_floats("coefs", part) for part in coefs)
    return (
        max(c.size, groups, *(matrix.shape[-2] for matrix in matrices if matrix.ndim > 1)) // groups
    )


def _series_count(model: Model, coefs: Coefficients, copula: Copula) -> int | None:
    """d, wherever the arguments show it."""
    if isinstance(coefs, Coefs):
        return series_in(model, coefs)
    if np.ndim(rho := getattr(copula, "rho", 0)) == 2:
        return np.shape(rho)[0]
    shapes = [getattr(getattr(model, symbol, None), "shape", None) for symbol in "AB"]
    return next((shape[0] for shape in shapes if shape), None)


def _candidate_labels(
    model: Model, coefs: Coefficients, copula: Copula, series: int | Sequence[str] | None
) -> list[Labels]:
    """The series' labels.

    If the arguments do not show their number, one set for each plausible number.
    """
    if isinstance(series, int | np.integer):
        return [Labels.numbered(require_count("series", series, most=MOST_SERIES))]
    if series is not None:
        return [Labels(tuple(map(str, [series] if isinstance(series, str) else series)))]
    d = _series_count(model, coefs, copula)
    for network in (getattr(model, name, None) for name in ("A", "B", "network")):
        if isinstance(network, Network):
            nodes = network.nodes
            if network.size is None and nodes and not all(node.isdigit() for node in nodes):
                raise InputError(
                    "An edge list does not give the order of the series. Pass their names as "
                    "series=[...]."
                )
            d = network.size or d
    if d is not None or not hasattr(model, "seasons"):
        return [Labels.numbered(d or 1)]
    return [Labels.numbered(d) for d in range(1, _MOST_GUESSED_SERIES + 1)]


def _as_labelled(labels: Labels, coefs: Coefficients, recursion: Recursion) -> Labels:
    """The numbered series, renamed as the coefficients name them and in that order."""
    if isinstance(coefs, Coefs):
        axes = [part.index for part in coefs if hasattr(part, "axes")]
        orders = [tuple(map(str, axis)) for axis in axes if list(axis) != list(range(len(axis)))]
    else:
        named = by_name(coefs) or {}
        if set(named) == set(recursion.params.names(labels)):
            return labels
        inside = [
            (found[1], found[2])
            for key in named
            if (found := re.fullmatch(r"([cAB]\d*|endemic)\[(.*)\]", key))
        ]
        orders = [
            tuple(label for own, label in inside if own == symbol)
            for symbol in ("c", "endemic", "A", "B", "A1", "B1")
        ]
    fitting = [
        order
        for order in orders
        if len(order) == len(labels.series)
        and set(order) not in ({"neighbours", "own"}, set(labels.series))
    ]
    return replace(labels, series=fitting[0]) if fitting else labels


def _reordered(part: Part, series: Sequence[str]) -> Part:
    """A copula or a margin whose labelled values follow the series."""
    if not is_dataclass(part) or isinstance(part, type):
        return part
    labelled = {name: value for name, value in vars(part).items() if hasattr(value, "axes")}
    return replace(part, **{name: in_order(one, series, series) for name, one in labelled.items()})


def _checked_rest(recursion: Recursion, theta: np.ndarray, template: Dataset) -> np.ndarray:
    """Where the burn-in starts, if the coefficients give a process."""
    lower, labels = recursion.params.lower, template.labels
    faulty = (theta < lower) | (recursion.params.intercepts & (theta == lower))
    if (is_linear(recursion) or recursion.params.nonnegative) and faulty.any():
        raise InputError(
            "Under the identity link c must be positive and A and B non-negative, but "
            f"{listing(np.array(recursion.params.names(labels))[faulty])} is not. Change it, or "
            "use another link."
        )
    check_row_sums(recursion, theta, template, "coefficients")
    if (persistence := persistence_of(recursion, theta, template.regressors)) >= 1 - 1e-12:
        raise InputError(
            f"The persistence is {persistence:.4f}, so the process is not stationary and would "
            "explode. Make A + B smaller."
        )
    exog = None if template.regressors is None else template.regressors[0]
    with own_settings(), jax.ensure_compile_time_eval():  # the caller may be tracing a key
        resting = at_rest(recursion).resting_mean(theta, exog)
    if functions_of(recursion) and compilation.run(
        skeleton_explodes, (recursion,), theta, resting, exog
    ):
        warn(
            "With each observation at its mean, this recursion grows without bound, so the process "
            "is probably not stationary. Check the coefficients."
        )
    return resting


def build_design(
    model: Model,
    coefs: Coefficients,
    nobs: int | pd.Index,
    *,
    copula: Copula | None = None,
    margin: Margin | None = None,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    signs: TableLike | None = None,
    series: int | Sequence[str] | None = None,
    burn: int = 200,
    seed: int = 0,
) -> Design:
    require_model(model)
    given, coefs = coefs, without_tracers(coefs)
    copula = GaussianCopula(0.0) if copula is None else copula
    if not isinstance(copula, Copula):
        raise InputError(
            f"copula must be a GaussianCopula, StudentCopula or ClaytonCopula; got {copula!r}."
        )
    if require_count("seed", seed, 0) >= 2**63:
        raise InputError("seed must be below 2**63.")
    index, categories = rows_of(nobs), categories_of(model, coefs)
    candidates = [
        replace(one, categories=categories)
        for one in _candidate_labels(model, coefs, copula, series)
    ]

    def size(labels: Labels) -> int | None:
        with suppress(InputError):  # the model may rule out so many series
            return model.bind(template_of(model, index, labels, exog, exposure, signs).labels).size
        return None

    if model.asymmetric and signs is None:
        candidates = candidates[:1]  # whose design says what is lacking
    if len(candidates) > 1:
        count = len(coefs) if isinstance(coefs, Sized) else 1
        candidates = [labels for labels in candidates if size(labels) == count]
        if len(candidates) != 1:
            raise InputError(
                f"{count} coefficients do not show how many series this model has. Pass series=, "
                "or a Coefs."
            )
    template = template_of(model, index, candidates[0], exog, exposure, signs)
    recursion = at_rest(model.bind(template.labels))
    if isinstance(coefs, Coefs) and categories:
        coefs = coefs._replace(c=np.ravel(coefs.c))
    labels = template.labels
    labels = labels if labels.named else _as_labelled(labels, coefs, recursion)
    theta = recursion.params.flatten(given if is_traced(given) else coefs, "coefs", labels)
    copula, margin = _reordered(copula, labels.series), _reordered(margin, labels.series)
    check_exposure(recursion, template.labels, template.exposure)
    check_exposed(template, "a simulation", zero_allowed=False)
    resting = None if is_traced(theta) else _checked_rest(recursion, theta, template)
    draws, sampler = copula.bind(recursion.d), sampler_for(recursion.family, margin, recursion.d)
    process = Process(
        theta, resting, draws, sampler, np.int64(seed), template.regressors, template.sizes
    )
    shape = ProcessShape(recursion, len(index), require_count("burn", burn, 0, most=MOST_ROWS))
    return shape, process, template


def check_cost(shape: ProcessShape, process: Process, count: int, *, kept: bool) -> None:
    """Refuse samples too large for memory, and warn of counts that would take long.

    `kept` keeps all samples.
    """
    needed = (
        SIMULATION_COPIES * sample_bytes(shape)
        + kept * 16.0 * count * shape.nobs * shape.recursion.n
    )
    what = f"Simulating {f'{count:,} ' * kept}samples of {shape.nobs:,} rows"
    require_room(what, needed, "Ask for fewer, or shorter ones.")
    if isinstance(process.sampler, Counts):
        sizes = 1 if process.exposure is None else process.exposure.mean(0)
        mean = float(np.max(process.resting_mean * sizes))
        arrivals = count * (shape.nobs + shape.burn) * shape.recursion.n * mean
        if arrivals > _MANY_ARRIVALS:
            warn(
                f"Counts are simulated arrival by arrival, and with means near {mean:.2g} this "
                f"takes about {arrivals:.0e} of them, or {arrivals / _ARRIVALS_A_SECOND / 60:,.0f} "
                "minutes of one core. margin=mw.QuantileCounts() (--margin quantile) costs the "
                "same at any mean, but gives another dependence between the series."
            )
