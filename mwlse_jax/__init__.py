"""Two-stage multivariate weighted least squares for non-negative time series, in JAX."""

from mwlse_jax import datasets
from mwlse_jax.api.backtesting import backtest
from mwlse_jax.api.fitting import fit, fit_batch
from mwlse_jax.api.pure import estimate
from mwlse_jax.api.simulating import simulate
from mwlse_jax.api.studying import monte_carlo
from mwlse_jax.data.covariates import harmonics, intervention, return_directions
from mwlse_jax.errors import ConvergenceWarning, InputError, MWLSEWarning
from mwlse_jax.models.catalog import ACD, INGARCH, BinaryAR, CategoricalAR
from mwlse_jax.models.coefficients import Coefs
from mwlse_jax.models.custom import CustomModel
from mwlse_jax.models.network import Network
from mwlse_jax.reading.reader import read_series
from mwlse_jax.results.criteria import compare
from mwlse_jax.results.plots import plot_efficiency
from mwlse_jax.simulation.copulas import ClaytonCopula, GaussianCopula, StudentCopula
from mwlse_jax.simulation.margins import Gamma, NegativeBinomial, Normal, Weibull
from mwlse_jax.status import Status
from mwlse_jax.weights.correlations import DynamicCorrelation, Equicorrelation

__version__ = "0.1.0"

__all__ = [
    "ACD", "INGARCH", "BinaryAR", "CategoricalAR", "ClaytonCopula", "Coefs", "ConvergenceWarning", "CustomModel",
    "DynamicCorrelation", "Equicorrelation", "Gamma", "GaussianCopula", "InputError", "MWLSEWarning",
    "NegativeBinomial", "Network", "Normal", "Status", "StudentCopula", "Weibull", "backtest", "compare", "datasets",
    "estimate", "fit", "fit_batch", "harmonics", "intervention", "monte_carlo", "plot_efficiency",
    "read_series", "return_directions", "simulate",
]  # fmt: skip
