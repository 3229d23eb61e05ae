"""A study's estimators: the engine's, named by their options, and the user's own functions."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.status import Status
from mwlse_jax.core.types import Numeric
from mwlse_jax.core.xla.settings import is_traced
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.options import ESTIMATORS, SECOND_STAGE_OPTIONS, Options
from mwlse_jax.engine.plan import Controls, Inputs, Plan
from mwlse_jax.engine.result import Estimate
from mwlse_jax.engine.traced import as_category_codes
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.studies.draws.paths import ProcessShape
from mwlse_jax.studies.own_functions import OwnFunction, WrongResult
from mwlse_jax.studies.sources import (
    OwnProcess,
    Population,
    Samples,
    as_traceable,
    name_of,
    with_own_covariates,
)


class Outcome(NamedTuple):
    """What an estimator gave for a chunk's samples."""

    params: np.ndarray
    bse: np.ndarray
    cov: np.ndarray | None
    status: np.ndarray
    on_bound: np.ndarray
    adjusted: np.ndarray
    floored: np.ndarray
    whole: Estimate | None = None
    messages: list[str] | None = None
    intervals: np.ndarray | None = None  # (lanes, m, 2), if the estimator gives its own


def as_fitted(y: np.ndarray, exposed: np.ndarray | None) -> np.ndarray:
    """A cell without exposure is a gap. An event in it makes the sample unusable."""
    if exposed is None:
        return y
    return np.where(exposed == 1, y, np.where(np.nan_to_num(y) == 0, np.nan, np.inf))


class Job(NamedTuple):
    """One of the engine's estimators."""

    plan: Plan
    controls: Controls
    inputs: Inputs  # all but y
    model: Model
    template: Dataset
    first_stage_of: int | None = None  # another job, whose first stage is this one

    @property
    def size(self) -> int:
        return self.plan.recursion.size

    def lane(self, samples: Samples, place: int) -> Inputs:
        inputs = self.inputs._replace(y=as_fitted(samples.y[place], self.template.exposed))
        if samples.exog is None:
            return inputs
        usable = np.isfinite(own := samples.exog[place]).all()
        design = with_own_covariates(self.template, self.model, own).regressors
        return inputs._replace(y=np.where(usable, inputs.y, np.inf), exog=design)


class OwnJob(NamedTuple):
    """A user's estimator."""

    function: OwnFunction
    size: int
    exog: np.ndarray | None  # those that all samples share, if it takes any
    has_intervals: bool = False

    def arguments(self, samples: Samples, shape: ProcessShape) -> list[np.ndarray]:
        y, exog = as_category_codes(samples.y, shape.recursion.family), samples.exog
        if self.exog is not None:
            exog = np.broadcast_to(self.exog, (len(y), *self.exog.shape))
        return [y] if exog is None or len(self.function.arguments) == 1 else [y, exog]

    def run(self, samples: Samples, shape: ProcessShape, size: int, device: jax.Device) -> Outcome:
        arguments, m = self.arguments(samples, shape), self.size
        (params, cov, limits), messages = self.function.over(
            arguments, [(m,), (m, m), (m, 2)], size, device, retrying=True
        )
        status = np.where(np.isfinite(params).all(1), Status.CONVERGED, Status.NOT_FINITE)
        status[~np.isfinite(samples.y).any((1, 2))] = Status.UNUSABLE_DATA
        variances, never = np.diagonal(cov, axis1=1, axis2=2), np.zeros(params.shape, bool)
        bse = np.sqrt(np.where(variances >= 0, variances, np.nan))
        flags, own = (never, never[:, 0], never[:, 0]), limits if self.has_intervals else None
        return Outcome(params, bse, cov, status, *flags, None, messages, own)


OwnEstimator = Callable[..., Any]
# Names of estimators, or the user's own names for sets of options and for functions.
Estimators = str | Sequence[str] | Mapping[str, str | Mapping[str, Any] | OwnEstimator]


def named_estimators(estimators: Estimators) -> dict[str, Any]:
    if not isinstance(estimators, Mapping):
        listed: Any = (
            [estimators] if isinstance(estimators, str) or callable(estimators) else estimators
        )
        estimators = {name_of(one) if callable(one) else one: one for one in listed}
    for name, own in estimators.items():
        if not (callable(own) or isinstance(own, str | Mapping)):
            raise InputError(
                f"The estimator {name!r} must be a name, a dict of options or a function."
            )
    stated: dict[str, Any] = {
        str(k): {"estimator": v} if isinstance(v, str) else v for k, v in estimators.items()
    }
    return {name: own if callable(own) else dict(own) for name, own in stated.items()}


def options_of(
    name: str, own: dict[str, object], common: dict[str, object], edition: int
) -> Options:
    """An estimator's own, and those of the `common` ones that it can use."""
    estimator = own.setdefault("estimator", name if name in ESTIMATORS else "mwlse")
    inapplicable = list(SECOND_STAGE_OPTIONS) if estimator in ("qmle", "lse") else []
    first = (common | own).get("first_stage") or ("qmle" if estimator == "adaptive" else "lse")
    if estimator == "qmle" or (estimator != "lse" and first == "qmle"):
        inapplicable.append("first_stage_weights")
    return Options.of(
        {key: value for key, value in common.items() if key not in inapplicable} | own, edition
    )


def are_same(first: Options, second: Options) -> bool:
    """Arrays and functions count as the same only if they are the same object."""
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return all(
        a is b or (isinstance(a, str | int | float) and type(a) is type(b) and a == b)
        for a, b in pairs
    )


class _Asked(NamedTuple):
    """What a user's estimator is to estimate."""

    title: str
    names: tuple[str, ...]
    model: str  # as printed
    link: object
    conf_int: bool  # whether to ask a result for its intervals

    def refusal(self, gave: str) -> WrongResult:
        return WrongResult(
            f"The estimator {self.title!r} gave {gave}, but the study's model is {self.model}, "
            f"with the parameters {listing(self.names)}. Pass its model as fitted_model=, or "
            "return plain arrays in that order."
        )

    def _labels(self, part: object) -> list[str] | None:
        if isinstance(part, Mapping):
            labels = list(map(str, part))
        elif isinstance(part, pd.Series | pd.DataFrame) and part.index.dtype.kind != "i":
            labels = list(map(str, part.index))
        else:
            return None
        if sorted(labels) != sorted(self.names):
            raise self.refusal(f"the labels {listing(labels)}")
        return labels

    def ordered(self, parts: Sequence[Any]) -> list[Any]:
        """The estimates, their covariance and their intervals, in the model's order.

        Labelled ones are read by label, and plain ones are in the order of the estimates.
        """
        labels, found = [self._labels(part) for part in parts], []
        if labels[0] is None and any(own not in (None, list(self.names)) for own in labels):
            raise self.refusal("plain estimates beside a covariance or intervals in another order")
        for place, (part, own) in enumerate(zip(parts, labels, strict=True)):
            if place == 1 and own and isinstance(part, pd.DataFrame) and set(part) == set(own):
                part = part[own]
            values = as_traceable(list(part.values()) if isinstance(part, Mapping) else part)
            if (own := own or labels[0]) and values.shape[:1] == (len(own),):
                order = np.array([own.index(name) for name in self.names])
                square = place == 1 and values.shape == (len(own),) * 2
                values = values[order][:, order] if square else values[order]
            found.append(values)
        return found

    def parts(self, result: Any) -> tuple[list[Any], Any]:
        """The estimates, covariance and intervals, None where it gave none; and if it converged."""
        get: Callable[[str], Any]
        if isinstance(result, Mapping) and set(result) != set(self.names):
            get = result.get
        else:
            get = partial(lambda one, name: getattr(one, name, None), result)
        plain = isinstance(result, pd.Series | pd.DataFrame)
        if plain or (params := get("x") if get("params") is None else get("params")) is None:
            listed = isinstance(result, tuple) and len(result) in (2, 3)
            several = listed and (isinstance(result[0], Mapping | list) or np.ndim(result[0]) > 0)
            return [*(result if several else [result]), None, None][:3], True
        method: Any = get("cov_params")
        cov = method() if callable(method) else get("cov")
        if cov is None and (bse := get("bse")) is not None:
            cov = as_traceable(bse) ** 2 * np.where(np.eye(len(bse)), 1, np.nan)
            cov = pd.DataFrame(cov, own, own) if (own := self._labels(bse)) else cov
        limits = get("conf_int")
        if callable(limits):
            limits = limits() if self.conf_int else None
        converged = get("success") if get("converged") is None else get("converged")
        return [params, cov, limits], True if converged is None else converged


def _estimated(asked: _Asked, wants: int, estimator: OwnEstimator, *sample: Numeric) -> list[Any]:
    """θ, and any covariance and intervals. A fit that did not converge gives NaN."""
    result, m = estimator(*[*sample, None][:wants]), len(asked.names)
    is_a_fit = isinstance(getattr(result, "record", None), FittedModel)
    same = is_a_fit and repr(result.model) == asked.model
    if is_a_fit and not same and getattr(result.model, "link", None) != asked.link:
        raise asked.refusal(f"a fit of {result.model!r}")
    parts, converged = asked.parts(result)
    if parts[2] is not None and parts[1] is None:
        parts[1] = np.full((m, m), np.nan)
    parts = [part for part in parts if part is not None]
    try:
        # A fit of this model was given an array, so it has not the study's labels.
        found = list(map(as_traceable, parts)) if same or not parts else asked.ordered(parts)
    except WrongResult:
        raise
    except (TypeError, ValueError):
        raise asked.refusal(f"a {type(result).__name__} that is no numbers") from None
    ends = found[2] if len(found) == 3 and not is_traced(found) else np.zeros(0)
    if ends.shape == (m, 2) and (ends[:, 0] > ends[:, 1]).all():
        raise asked.refusal("intervals with their upper limits first")
    if found and converged is not True:
        found[0] = (jnp if is_traced((converged, found)) else np).where(converged, found[0], np.nan)
    return found


def own_job(
    title: str, estimator: OwnEstimator, population: Population, record: FittedModel, conf_int: bool
) -> OwnJob:
    """The covariates are its second argument, if that has no default or is named exog."""
    shape, source, template = population
    positional = [
        one
        for one in inspect.signature(estimator).parameters.values()
        if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)
    ]
    wants = 1 + any(one.default is one.empty or one.name == "exog" for one in positional[1:2])
    shapes, shared = [(shape.nobs, shape.recursion.d)], None
    if wants > 1 and isinstance(source, OwnProcess) and len(source.shapes) > 1:
        shapes.append(source.shapes[1])  # type: ignore[arg-type]
    elif wants > 1 and (exog := template.exog) is not None:
        shared = exog[:, 0] if exog.shape[1] == 1 else exog[:, : shape.recursion.d]
        shapes.append(shared.shape)
    arguments = tuple((one, "float64") for one in shapes)
    model = record.model
    asked = _Asked(title, tuple(record.names), repr(model), getattr(model, "link", None), conf_int)
    function = OwnFunction(estimator, partial(_estimated, asked, wants), arguments)
    return OwnJob(function, len(asked.names), shared)
