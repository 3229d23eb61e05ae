"""The classes that pickles may name."""

import sys
from typing import Any

CLASSES: dict[str, Any] = {}


def stored_class(name: str) -> Any:
    """None if there is none of that name. A class registers on import, which using the public names brings about."""
    package = sys.modules[__name__.partition(".")[0]]
    for public in package.__all__:
        if name in CLASSES:
            break
        getattr(package, public)
    return CLASSES.get(name)
