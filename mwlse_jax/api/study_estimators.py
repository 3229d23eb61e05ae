"""A study's estimators as the user names them: sets of options, and functions."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from mwlse_jax.api.study_sources import Population, as_array, name_of, with_own_covariates
from mwlse_jax.backend.own_functions import OwnFunction, WrongResult
from mwlse_jax.base.errors import InputError, listing
from mwlse_jax.base.types import Numeric
from mwlse_jax.estimation.options import ESTIMATORS, SECOND_STAGE_OPTIONS, Options
from mwlse_jax.execution.experiments import Experiment
from mwlse_jax.execution.jobs import Job, Outcome, OwnJob
from mwlse_jax.execution.runs import fit_one
from mwlse_jax.execution.scheduling import device_for
from mwlse_jax.execution.sources import OwnProcess, Samples
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.models.model import Model
from mwlse_jax.results.fit import Fit

OwnEstimator = Callable[..., Any]
# Names of estimators, or the user's own names for sets of options and for functions.
Estimators = str | Sequence[str] | Mapping[str, str | Mapping[str, Any] | OwnEstimator]


def by_name(estimators: Estimators) -> dict[str, Any]:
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
    return {
        str(name): own
        if callable(own)
        else {"estimator": own}
        if isinstance(own, str)
        else dict(own)
        for name, own in estimators.items()
    }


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


def own_design(template: Dataset, model: Model, exog: np.ndarray) -> np.ndarray | None:
    return with_own_covariates(template, model, exog).regressors


class _Asked(NamedTuple):
    """What a user's estimator is to estimate."""

    title: str
    names: tuple[str, ...]
    model: str  # as printed
    link: object

    def refusal(self, gave: str) -> WrongResult:
        return WrongResult(
            f"The estimator {self.title!r} gave {gave}, but the study's model is {self.model}, "
            f"with the parameters {listing(self.names)}. Pass its model as fitted_model=, or "
            "return plain arrays in that order."
        )

    def ordered(self, part: object) -> Any:
        """Labelled estimates and covariances are read by label."""
        if isinstance(part, Mapping):
            labels = list(part)
        elif isinstance(part, pd.Series | pd.DataFrame) and part.index.dtype.kind != "i":
            labels = list(part.index)
        else:
            return as_array(part)
        if sorted(map(str, labels)) != sorted(names := list(self.names)):
            raise self.refusal(f"the labels {listing(labels)}")
        if isinstance(part, pd.DataFrame):
            return as_array(part.loc[names, names])
        return as_array([part[name] for name in names])


def _estimated(asked: _Asked, wants: int, estimator: OwnEstimator, *sample: Numeric) -> list[Any]:
    """θ, and its covariance if there is one. A fit that did not converge gives NaN."""
    result = estimator(*[*sample, None][:wants])
    read: Callable[[Any], Any] = asked.ordered
    if isinstance(result, Fit) and repr(result.model) == asked.model:
        read = as_array  # it was given an array, so it has not the study's labels
    elif isinstance(result, Fit) and getattr(result.model, "link", None) != asked.link:
        raise asked.refusal(f"a fit of {result.model!r}")
    if hasattr(result, "params") and hasattr(result, "converged"):
        cov = result.cov_params() if hasattr(result, "cov_params") else result.cov
        params = read(result.params)
        return [params.__array_namespace__().where(result.converged, params, np.nan), read(cov)]
    paired = isinstance(result, tuple) and len(result) == 2 and np.ndim(read(result[0])) > 0
    return [read(part) for part in (result if paired else [result]) if part is not None]


def own_job(
    title: str, estimator: OwnEstimator, population: Population, record: FittedModel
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
    asked = _Asked(title, tuple(record.names), repr(model), getattr(model, "link", None))
    function = OwnFunction(estimator, partial(_estimated, asked, wants), arguments)
    return OwnJob(function, len(asked.names), shared)


def require_shapes(name: str, shapes: list[tuple[int, ...]] | str, names: pd.Index) -> None:
    """An estimator that only raises is left to the study, which counts that."""
    m = len(names)
    if not isinstance(shapes, str) and shapes not in ([(m,)], [(m,), (m, m)]):
        gave = f"the shapes {listing(shapes)}" if shapes else "nothing"
        raise InputError(
            f"The estimator {name!r} gave {gave}. It must give the model's "
            f"{m} parameters ({listing(names)}), or a tuple of them and their covariance."
        )


def probed(job: Job | OwnJob, samples: Samples, experiment: Experiment) -> Outcome:
    if isinstance(job, OwnJob):
        return job.run(samples, experiment.shape, experiment.lanes()[0], device_for(0))
    each = [
        fit_one(job.plan, job.lane(samples, lane), job.controls) for lane in range(len(samples.y))
    ]
    whole = jax.tree.map(lambda *parts: np.stack(parts), *each)
    never = np.zeros(len(each), bool)
    return Outcome(
        whole.params, whole.bse, whole.cov, whole.status, whole.on_bound, never, never, whole
    )
