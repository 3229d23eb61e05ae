"""Two-stage multivariate weighted least squares for non-negative time series, in JAX.

The public names are listed in `__init__.pyi`.
"""

from mwlse_jax.core.startup import lazy_exports, watch_for_forks
from mwlse_jax.storage import version1

__version__ = "0.5.0"
__getattr__, __all__ = lazy_exports(__name__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


version1.provide_former_modules()
watch_for_forks()
