"""Opening pickles of format 1, which name each class by the module that held it then."""

import sys
from types import ModuleType

from mwlse_jax.core import errors
from mwlse_jax.storage import require_known
from mwlse_jax.storage.codec import State, stored_class

# The modules that are gone, and that those pickles or a pickled exception name. The others must
# still hold their classes.
_FORMER_MODULES = """
    arrays base.errors data.dataset errors status estimation.options estimation.stages models.base
    models.catalog models.coefficients results.backtest results.batch results.bootstrap results.fit
    results.forecast results.hypotheses results.report results.study simulation.copulas
    simulation.margins weights.correlations weights.working
"""


class _FormerModule(ModuleType):
    """Stands in for a module that is gone, and finds its classes by name."""

    def __getattr__(self, name: str) -> type:
        found = getattr(errors, name, None) or (name[0].isupper() and stored_class(name))
        if not isinstance(found, type):
            raise AttributeError(name)
        return found


def provide_former_modules() -> None:
    for name in (f"mwlse_jax.{module}" for module in _FORMER_MODULES.split()):
        sys.modules.setdefault(name, _FormerModule(name))


class OpensVersion1:
    """For the result classes, whose state was {"format": 1, "fields": {...}}."""

    @classmethod
    def upgraded(cls, fields: State) -> State:
        """Today's fields from those of format 1."""
        return fields

    def __setstate__(self, state: State) -> None:
        require_known(state["format"])
        vars(self).update(self.upgraded(state["fields"]))
