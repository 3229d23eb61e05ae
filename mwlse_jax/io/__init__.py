"""Files, reshaping, dates and hubs.

The other folders use only the names in `__init__.pyi`, and only for a labelled table or a file.
"""

from mwlse_jax.core.startup import lazy_exports

__getattr__, __all__ = lazy_exports(__name__)
