"""Imports point only towards the core."""

import re

from tests.support import ROOT

LAYERS = [
    "models",
    "weights",
    "solvers",
    "estimation",
    "simulation",
    "study",
    "data",
    "reading",
    "results",
    "api",
    "cli",
]


def test_imports_point_one_way():
    for place, layer in enumerate(LAYERS):
        for path in (ROOT / "mwlse_jax" / layer).glob("*.py"):
            source = path.read_text(encoding="utf-8")
            assert not set(re.findall(r"from mwlse_jax\.(\w+)", source)) & set(LAYERS[place + 1 :]), path
            assert layer == "solvers" or not re.search(r"(import|from) (jaxopt|optax)", source), path
            assert place >= LAYERS.index("data") or "import pandas" not in source, path
