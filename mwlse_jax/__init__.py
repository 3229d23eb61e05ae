"""Two-stage multivariate weighted least squares for non-negative time series, in JAX.

Each name is imported on its first use, so a call loads only the libraries that it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mwlse_jax.base import source  # noqa: F401
from mwlse_jax.base.forks import watch_for_forks
from mwlse_jax.storage import version1

if TYPE_CHECKING:
    from mwlse_jax import datasets
    from mwlse_jax.api.automatic import auto_fit
    from mwlse_jax.api.backtesting import backtest
    from mwlse_jax.api.comparing import compare, plot_efficiency
    from mwlse_jax.api.fitting import fit, fit_batch
    from mwlse_jax.api.grids import study_grid
    from mwlse_jax.api.pure import estimate
    from mwlse_jax.api.simulating import simulate
    from mwlse_jax.api.studying import monte_carlo
    from mwlse_jax.backend.disk_cache import enable_cache
    from mwlse_jax.base.errors import ConvergenceWarning, InputError, MWLSEWarning
    from mwlse_jax.base.status import Status
    from mwlse_jax.data.covariates import harmonics, intervention, return_directions
    from mwlse_jax.data.files.reader import read_series
    from mwlse_jax.data.reshaping.frames import to_series
    from mwlse_jax.estimation.estimate import Estimate
    from mwlse_jax.models.acd import ACD
    from mwlse_jax.models.binary import BinaryAR
    from mwlse_jax.models.categorical import CategoricalAR
    from mwlse_jax.models.custom import CustomModel
    from mwlse_jax.models.endemic_epidemic import EndemicEpidemic
    from mwlse_jax.models.ingarch import INGARCH
    from mwlse_jax.models.network import Network
    from mwlse_jax.recursions.coefs import Coefs
    from mwlse_jax.reporting.report import Summary
    from mwlse_jax.results.backtest import Backtest
    from mwlse_jax.results.batch import BatchFit
    from mwlse_jax.results.bootstrap import Bootstrap
    from mwlse_jax.results.fit import Fit
    from mwlse_jax.results.forecast import Filtered, Forecast
    from mwlse_jax.results.grid import StudyGrid
    from mwlse_jax.results.interventions import Interventions
    from mwlse_jax.results.responses import ImpulseResponse
    from mwlse_jax.results.study import Efficiency, Study
    from mwlse_jax.results.tests import TestResult
    from mwlse_jax.simulation.copulas import ClaytonCopula, GaussianCopula, StudentCopula
    from mwlse_jax.simulation.margins import Gamma, NegativeBinomial, Normal, QuantileCounts, Weibull
    from mwlse_jax.weights.correlations import DynamicCorrelation, Equicorrelation

__version__ = "0.2.0"

_HOMES = {
    "api.automatic": ("auto_fit",),
    "api.backtesting": ("backtest",),
    "api.comparing": ("compare", "plot_efficiency"),
    "api.fitting": ("fit", "fit_batch"),
    "api.grids": ("study_grid",),
    "api.pure": ("estimate",),
    "api.simulating": ("simulate",),
    "api.studying": ("monte_carlo",),
    "backend.disk_cache": ("enable_cache",),
    "base.errors": ("ConvergenceWarning", "InputError", "MWLSEWarning"),
    "base.status": ("Status",),
    "data.covariates": ("harmonics", "intervention", "return_directions"),
    "data.files.reader": ("read_series",),
    "data.reshaping.frames": ("to_series",),
    "models.acd": ("ACD",),
    "models.binary": ("BinaryAR",),
    "models.categorical": ("CategoricalAR",),
    "models.custom": ("CustomModel",),
    "models.endemic_epidemic": ("EndemicEpidemic",),
    "models.ingarch": ("INGARCH",),
    "models.network": ("Network",),
    "recursions.coefs": ("Coefs",),
    "estimation.estimate": ("Estimate",),
    "reporting.report": ("Summary",),
    "results.backtest": ("Backtest",),
    "results.batch": ("BatchFit",),
    "results.bootstrap": ("Bootstrap",),
    "results.fit": ("Fit",),
    "results.forecast": ("Filtered", "Forecast"),
    "results.grid": ("StudyGrid",),
    "results.interventions": ("Interventions",),
    "results.responses": ("ImpulseResponse",),
    "results.study": ("Efficiency", "Study"),
    "results.tests": ("TestResult",),
    "simulation.copulas": ("ClaytonCopula", "GaussianCopula", "StudentCopula"),
    "simulation.margins": ("Gamma", "NegativeBinomial", "Normal", "Weibull", "QuantileCounts"),
    "weights.correlations": ("DynamicCorrelation", "Equicorrelation"),
}
__all__ = [
    "ACD",
    "Backtest",
    "BatchFit",
    "BinaryAR",
    "Bootstrap",
    "CategoricalAR",
    "ClaytonCopula",
    "Coefs",
    "ConvergenceWarning",
    "CustomModel",
    "DynamicCorrelation",
    "Efficiency",
    "EndemicEpidemic",
    "Equicorrelation",
    "Estimate",
    "Filtered",
    "Fit",
    "Forecast",
    "Gamma",
    "GaussianCopula",
    "INGARCH",
    "ImpulseResponse",
    "InputError",
    "Interventions",
    "MWLSEWarning",
    "NegativeBinomial",
    "Network",
    "Normal",
    "QuantileCounts",
    "Status",
    "StudentCopula",
    "Study",
    "StudyGrid",
    "Summary",
    "TestResult",
    "Weibull",
    "auto_fit",
    "backtest",
    "compare",
    "datasets",
    "enable_cache",
    "estimate",
    "fit",
    "fit_batch",
    "harmonics",
    "intervention",
    "monte_carlo",
    "plot_efficiency",
    "read_series",
    "return_directions",
    "simulate",
    "study_grid",
    "to_series",
]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module(f"{__name__}.datasets")
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(f"{__name__}.{home}"), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


version1.provide_former_modules()
watch_for_forks()
