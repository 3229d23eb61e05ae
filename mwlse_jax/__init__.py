"""Two-stage multivariate weighted least squares for non-negative time series, in JAX."""

from mwlse_jax import datasets
from mwlse_jax.api.automatic import auto_fit
from mwlse_jax.api.backtesting import backtest
from mwlse_jax.api.comparing import compare, plot_efficiency
from mwlse_jax.api.fitting import fit, fit_batch
from mwlse_jax.api.pure import estimate
from mwlse_jax.api.simulating import simulate
from mwlse_jax.api.studying import monte_carlo
from mwlse_jax.base.errors import ConvergenceWarning, InputError, MWLSEWarning
from mwlse_jax.base.status import Status
from mwlse_jax.data.covariates import harmonics, intervention, return_directions
from mwlse_jax.data.files.reader import read_series
from mwlse_jax.data.reshaping.frames import to_series
from mwlse_jax.models.acd import ACD
from mwlse_jax.models.binary import BinaryAR
from mwlse_jax.models.categorical import CategoricalAR
from mwlse_jax.models.custom import CustomModel
from mwlse_jax.models.endemic_epidemic import EndemicEpidemic
from mwlse_jax.models.ingarch import INGARCH
from mwlse_jax.models.network import Network
from mwlse_jax.recursions.coefs import Coefs
from mwlse_jax.simulation.copulas import ClaytonCopula, GaussianCopula, StudentCopula
from mwlse_jax.simulation.margins import Gamma, NegativeBinomial, Normal, Weibull
from mwlse_jax.storage import version1
from mwlse_jax.weights.correlations import DynamicCorrelation, Equicorrelation

__version__ = "0.1.0"

version1.provide_former_modules()

__all__ = [
    "ACD",
    "INGARCH",
    "BinaryAR",
    "CategoricalAR",
    "ClaytonCopula",
    "Coefs",
    "ConvergenceWarning",
    "CustomModel",
    "DynamicCorrelation",
    "EndemicEpidemic",
    "Equicorrelation",
    "Gamma",
    "GaussianCopula",
    "InputError",
    "MWLSEWarning",
    "NegativeBinomial",
    "Network",
    "Normal",
    "Status",
    "StudentCopula",
    "Weibull",
    "auto_fit",
    "backtest",
    "compare",
    "datasets",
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
    "to_series",
]
