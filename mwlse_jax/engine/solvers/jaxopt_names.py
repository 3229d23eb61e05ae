"""jaxopt, imported without its notice that it is no longer maintained."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt import LBFGSB, OptStep
    from jaxopt.base import IterativeSolver

__all__ = ["LBFGSB", "IterativeSolver", "OptStep"]
