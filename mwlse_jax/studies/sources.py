"""Where a study's samples come from: the engine, a user's process, or an array."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import starmap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from mwlse_jax.core.arrays import round_up
from mwlse_jax.core.errors import InputError, listing, require_count
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.limits import require_room
from mwlse_jax.core.types import Numeric
from mwlse_jax.core.xla import compilation
from mwlse_jax.core.xla.settings import is_traced
from mwlse_jax.engine.model import Model, require_model
from mwlse_jax.engine.traced import as_indicators
from mwlse_jax.fitting.chunking import HOST_COPIES
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.scheduling import device_for
from mwlse_jax.studies.draws import stream
from mwlse_jax.studies.draws.paths import Process, ProcessShape, simulate_lanes
from mwlse_jax.studies.own_functions import OwnFunction, Shape, WrongResult
from mwlse_jax.studies.simulate import build_design, categories_of, rows_of, template_of

_KEYS_AT_ONCE = 256  # so that chunks of all sizes share a program


class OwnProcess(NamedTuple):
    function: OwnFunction
    shapes: tuple[Shape, ...]  # of y, and of any covariates
    seed: int


Source = Process | OwnProcess | np.ndarray  # an array has the (S, T, d) samples


class Samples(NamedTuple):
    y: np.ndarray  # (lanes, T, n)
    exog: np.ndarray | None = None  # each one's own, as its process gave them
    messages: list[str] | None = None  # why each could not be drawn


def _keys(seed: Array, numbers: Array) -> Array:
    return jnp.stack(stream.child(stream.key_of(seed), numbers), axis=1)


def keys_of(seed: int, numbers: np.ndarray) -> np.ndarray:
    """(lanes, 2): `fold_in(key(seed), number)` as raw words, which can seed NumPy too."""
    padded = np.resize(numbers, round_up(len(numbers), _KEYS_AT_ONCE))
    return compilation.run(_keys, (), np.int64(seed), padded.astype(np.int32))[: len(numbers)]


def as_components(y: np.ndarray, shape: ProcessShape) -> np.ndarray:
    y, family = y.reshape(len(y), shape.nobs, -1).astype(float), shape.recursion.family
    return y if family.cellwise else as_indicators(y, family.groups)


def draw(
    shape: ProcessShape,
    source: Source,
    numbers: np.ndarray,
    size: int,
    width: int,
    device: jax.Device,
) -> Samples:
    if isinstance(source, Process):
        return Samples(simulate_lanes(shape, source, numbers, size, width, device))
    if isinstance(source, np.ndarray):
        return Samples(as_components(source[numbers], shape))
    keys = keys_of(source.seed, numbers)
    (y, *exog), messages = source.function.over([keys], source.shapes, size, device)
    return Samples(as_components(y, shape), exog[0] if exog else None, messages)


PROBES = 8  # replications on which a function is tried before a study, until one works


class Population(NamedTuple):
    shape: ProcessShape
    source: Source
    template: Dataset  # the labels and regressors of every sample, with an empty batch as y


def name_of(function: object) -> str:
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def are_samples(given: object) -> bool:
    return getattr(given, "ndim", None) == 3


def as_traceable(value: object) -> Any:
    """Lists of traced numbers too."""
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)


def _coded(y: object, categories: tuple[Hashable, ...]) -> Any:
    """Named categories become their places in the model's list. Numbers are such codes already."""
    if not isinstance(y, np.ndarray | pd.Series | pd.DataFrame) or not categories:
        return y
    if (values := np.asarray(y)).dtype.kind not in "OU":
        return y
    codes = pd.Index(categories).get_indexer(values.ravel()).reshape(values.shape)
    if (stray := (codes < 0) & ~pd.isna(values)).any():
        raise WrongResult(
            f"A sample has the category {str(values[stray][0])!r}, which is none of the model's: "
            f"{listing(categories)}. Name them all in categories=."
        )
    return np.where(codes < 0, np.nan, codes)


@dataclass(eq=False)
class _Drawing:
    """Calls a process, and reads its frames in the order of `series` or of the first one."""

    nobs: int
    categories: tuple[Hashable, ...]
    series: list[str]
    columns: dict[int, list[str]] = field(default_factory=dict)  # of y and of the covariates

    def _in_order(self, place: int, part: Any) -> Any:
        if not isinstance(part, pd.DataFrame):
            return part
        own = list(map(str, part.columns))
        stated = not place and set(own) & set(self.series)
        if sorted(own) != sorted(
            wanted := self.columns.setdefault(place, self.series if stated else own)
        ):
            raise WrongResult(
                f"A sample has the columns {listing(own)}, and not {listing(wanted)}. Give all "
                "samples the same."
            )
        return part.set_axis(own, axis=1)[wanted]

    def __call__(self, process: Callable[[Numeric, int], object], key: Numeric) -> list[Any]:
        result = process(key, self.nobs)
        y, *others = starmap(
            self._in_order, enumerate(result if isinstance(result, tuple) else [result])
        )
        return [
            as_traceable(one) for one in (_coded(y, self.categories), *others) if one is not None
        ]


def _own_process(
    process: Callable[[Numeric, int], object], model: Model, nobs: int, seed: int, series: object
) -> OwnProcess:
    names = list(map(str, series)) if isinstance(series, list | tuple | pd.Index) else []
    caller = _Drawing(nobs, categories_of(model, ()), names)
    function = OwnFunction(process, caller, (((2,), "uint32"),))
    called, device = f"The process {name_of(process)}(key, nobs)", device_for(0)

    def require_room_for(shapes: Sequence[tuple[int, ...]]) -> None:
        needed = 8.0 * HOST_COPIES * sum(map(math.prod, shapes))
        require_room(f"A sample of {nobs:,} rows", needed, "Ask for shorter ones.")

    def keys() -> list[np.ndarray]:
        return [keys_of(seed, np.arange(PROBES))]

    require_room_for(function.traced_shapes if function.trace else [(nobs,)])
    function.check(keys, 1, device)
    if isinstance(shapes := function.shapes(keys), str):
        raise InputError(f"{called} failed on its first {PROBES} keys, with {shapes}.")
    require_room_for(shapes)
    if len(shapes) not in (1, 2) or any(
        shape[:1] != (nobs,) or len(shape) > most
        for shape, most in zip(shapes, (2, 3), strict=False)
    ):
        raise InputError(
            f"{called} gave the shapes {listing(shapes)} for nobs={nobs}. It must give y as "
            "(nobs, d), or a tuple of that and the covariates as (nobs, k) or (nobs, d, k)."
        )
    if function.digest is None or not function.reads_its_arguments:
        first, again, other = function.over([keys()[0][[0, 0, 1]]], shapes, 1, device)[0][0]
        if not np.array_equal(first, again, equal_nan=True) or (
            np.array_equal(first, other) and other.std() > 0
        ):
            raise InputError(
                f"{called} must draw from its key, and from nothing else. In NumPy, start with "
                "rng = np.random.default_rng(key)."
            )
    return OwnProcess(function, tuple(shapes), seed)


def _labels(model: Model, d: int, series: int | Sequence[str] | None) -> Labels:
    names = [series] if isinstance(series, str) else series
    if isinstance(names, int | np.integer | None):
        labels = Labels.numbered(int(names or d))
    else:
        labels = Labels(tuple(map(str, names)))
    if len(labels.series) != d:
        raise InputError(f"series= names {len(labels.series)} series, but the samples have {d}.")
    return replace(labels, categories=categories_of(model, ()))


def population_of(model: Model, given: Any, nobs: int | pd.Index | None, **how: Any) -> Population:
    """`how` has the arguments of `simulate`."""
    if nobs is None and not are_samples(given):
        raise InputError(
            "nobs is needed, unless the samples are given as an (S, T, d) array. Those of one "
            "series need the last axis too: Y[:, :, None]."
        )
    if not (callable(given) or are_samples(given)):
        assert nobs is not None
        return Population(*build_design(model, given, nobs, **how))
    require_model(model)
    if stray := [name for name in ("copula", "margin") if how.get(name) is not None]:
        raise InputError(f"{listing(stray)} is for coefficients, not for a process or samples.")
    index = rows_of(given.shape[1] if nobs is None else nobs)
    source: Source
    exog, seed = how.get("exog"), require_count("seed", how.get("seed", 0), 0, most=2**63 - 1)
    if callable(given):
        source = _own_process(given, model, len(index), seed, how.get("series"))
        (_, *rest), *covariates = source.shapes
        d = rest[0] if rest else 1
        if covariates and exog is not None:
            raise InputError("The process gives each sample its covariates, so leave out exog.")
        exog = np.ones(covariates[0]) if covariates else exog
    else:
        source = np.array(_coded(given, categories_of(model, ())), float)
        d = given.shape[2]
        if source.shape[1] != len(index) or not source.size:
            raise InputError(
                f"The samples have the shape {source.shape}, but nobs is {len(index)}."
            )
    labels = _labels(model, d, how.get("series"))
    template = template_of(model, index, labels, exog, how.get("exposure"))
    return Population(ProcessShape(model.bind(template.labels), len(index), 0), source, template)


def with_own_covariates(template: Dataset, model: Model, exog: np.ndarray) -> Dataset:
    """`exog` is (T,), (T, k) or (T, d, k), as a process gave it."""
    assert template.exog is not None
    values = exog.reshape(len(exog), -1, template.exog.shape[2])
    values = np.tile(values, (1, template.exog.shape[1] // values.shape[1], 1))
    return replace(template, exog=values).with_design(model)


def lengthened(population: Population, model: Model, times: int) -> Population:
    """Other samples of the same process, `times` as long. Covariates and dates repeat."""
    shape, source, template = population
    assert not isinstance(source, np.ndarray)
    rows, seed = shape.nobs * times, (int(source.seed) + 2**62 + times) % 2**63
    again = np.arange(rows) % shape.nobs
    template = replace(template, y=template.y.swapaxes(0, 1)).rows(again)  # type: ignore[arg-type]
    template = replace(template, y=template.y.swapaxes(0, 1), index=pd.RangeIndex(rows))
    template = template.with_design(model)
    if isinstance(source, Process):
        source = source._replace(
            seed=np.int64(seed), exog=template.regressors, exposure=template.sizes
        )
    else:
        source = _own_process(source.function.function, model, rows, seed, template.labels.series)
    return Population(replace(shape, nobs=rows), source, template)
