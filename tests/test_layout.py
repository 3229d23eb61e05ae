"""The package's structure: who may import whom, what a call loads, and where a model is named."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

import mwlse_jax as mw
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.fitting import checks
from tests.support import ROOT

# What each folder may import, besides all that those folders may.
MAY_IMPORT = {
    "storage": [],
    "core": ["storage"],
    "io": ["core"],
    "datasets": ["core"],
    "engine": ["core"],
    "models": ["engine"],
    "fitting": ["models"],
    "forecasting": ["fitting"],
    "inference": ["forecasting"],
    "studies": ["inference"],
    "auto": ["forecasting"],
    "cli": ["studies", "auto", "io", "datasets"],
}
# `Fit` is the front of every capability.
FRONT = "mwlse_jax.fitting.result"
DOOR = "mwlse_jax.io"
FOUNDATION = "mwlse_jax.core.errors"  # everything may raise our errors
NAMED_TUPLE_METHODS = {"_replace", "_asdict", "_fields"}
# A ProcessPoolExecutor has no public way to say whether it forks, and JAX hangs if it does.
# os._exit is documented.
OF_THE_STANDARD_LIBRARY = {"executor._mp_context", "os._exit"}
MOST_UNTYPED_ARGUMENTS = 50

TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "mwlse_jax").rglob("*.py")
}


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def imported(tree):
    """Wherever they stand: at the top, in functions, or for type checking."""
    names = {alias.name for node in nodes(tree, ast.Import) for alias in node.names}
    for node in nodes(tree, ast.ImportFrom):
        assert node.level == 0
        names |= {
            full if (full := f"{node.module}.{alias.name}") in TREES else node.module
            for alias in node.names
        }
    return names


IMPORTS = {module: imported(tree) for module, tree in TREES.items()}


def folder(module):
    return [*module.split("."), ""][1]


def reachable(name):
    return {name}.union(*map(reachable, MAY_IMPORT[name]))


def test_a_folder_imports_only_what_it_may():
    assert {folder(module) for module in TREES} == {*MAY_IMPORT, "", "__main__"}
    for module, names in IMPORTS.items():
        if (own := folder(module)) in MAY_IMPORT and own != "cli":
            allowed = reachable("inference" if module == FRONT else own)
            ours = names & TREES.keys() - {FOUNDATION} - ({DOOR} if "fitting" in allowed else set())
            assert [name for name in ours if folder(name) not in allowed] == [], module


def test_the_tests_mirror_the_folders():
    for name in MAY_IMPORT.keys() - {"datasets"}:
        assert list((ROOT / "tests" / name).glob("test_*.py")), name


def test_a_model_is_named_only_in_its_own_files():
    """The export is no Python file, and the pool is a client that builds on one model."""
    homes = {
        name: getattr(mw, name).__module__.split(".")[2]
        for name in mw.__all__
        if isinstance(getattr(mw, name), type) and issubclass(getattr(mw, name), Model)
    }
    assert len(homes) == 8
    elsewhere = set()
    for module, tree in TREES.items():
        code = {getattr(node, "id", getattr(node, "attr", "")) for node in ast.walk(tree)}
        named = {name for name in homes if name in code and f"models.{homes[name]}" not in module}
        elsewhere |= {(module.removeprefix("mwlse_jax."), name) for name in named}
    assert {pair for pair in elsewhere if pair[0] != "cli.flags"} == {
        ("auto.stack", "HoltWinters"),
        *(("models.glarma", name) for name in ("INGARCH", "ACD", "BinaryAR")),  # its regressions
    }


def test_a_recursion_is_three_methods_and_its_parameters():
    assert Recursion.__abstractmethods__ == {"initial_state", "predictor", "update", "params"}
    assert [name for name, value in vars(Recursion).items() if isinstance(value, bool)] == []


def loaded_by(program):
    """The modules that a new process has imported, and the lines of ours among them."""
    report = "print(*(name for name in sys.modules if sys.modules[name]))"
    start = "import sys, numpy as np, mwlse_jax as mw"
    data = "model, y = mw.INGARCH(mean_lags=0), np.random.default_rng(0).poisson(5, (60, 1))"
    script = "\n".join([start, data, program, report])
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    names = set(done.stdout.split())
    return names, sum(TREES[name].body[-1].end_lineno for name in names & TREES.keys())


@pytest.mark.thorough
def test_the_engine_stands_alone():
    names, lines = loaded_by("assert mw.estimate(model, y).converged")
    assert "pandas" not in names
    assert {folder(name) for name in names & TREES.keys()} <= reachable("models") | {""}
    assert lines <= 12_000


@pytest.mark.thorough
def test_a_study_loads_what_it_needs():
    names, lines = loaded_by("mw.monte_carlo(model, [2, 0.4], 60, replications=4).overview()")
    assert not [name for name in names if name.startswith(f"{DOOR}.")]
    assert lines <= 22_000


@pytest.mark.thorough
def test_arrays_never_meet_io_and_nothing_needs_auto():
    others = [name for name in TREES if folder(name) not in ("auto", "__main__")]
    names, _ = loaded_by(f"""
import importlib, pickle
sys.modules["mwlse_jax.auto"] = None  # which makes its import fail
x = np.arange(60.0) % 7
fit = pickle.loads(pickle.dumps(mw.fit(model, y, exog=x, exposure=1 + x)))
fit.summary(), fit.filter(y[:5], exog=x[:5], exposure=2).forecast(2, exog=x[:2], exposure=2)
mw.backtest(model, y, initial=58), mw.backtest("seasonal naive", y, initial=58)
assert not [name for name in sys.modules if name.startswith("{DOOR}.")]
list(map(importlib.import_module, {others}))
""")
    assert "mwlse_jax.cli.main" in names


def test_the_values_are_checked_once(pair, monkeypatch):
    calls, check = [], checks.check_values
    monkeypatch.setattr(checks, "check_values", lambda *given: calls.append(check(*given)))
    fit = mw.fit(mw.INGARCH(), pair)
    fit.summary(), fit.wald_test("A[y1] = 0.3"), fit.forecast(2)
    assert len(calls) == 1


def test_libraries_stay_in_their_folders():
    for module, names in IMPORTS.items():
        libraries = {name.split(".")[0] for name in names}
        assert not libraries & {"jaxopt", "optax"} or ".engine.solvers" in module, module
        assert "pandas" not in libraries or folder(module) not in ("engine", "models"), module


def test_only_a_family_knows_its_name():
    for module, tree in TREES.items():
        compared = [ast.unparse(node) for node in nodes(tree, ast.Compare)]
        assert [
            text for text in compared if re.search(r"family\.name (==|!=|in|not)", text)
        ] == [], module


def test_no_files_import_each_other_in_a_circle():
    graph = {module: names & TREES.keys() for module, names in IMPORTS.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE_METHODS


def test_no_code_reads_what_is_private_to_another():
    for module, tree in TREES.items():
        read = {ast.unparse(node) for node in nodes(tree, ast.Attribute) if is_private(node.attr)}
        foreign = {
            text for text in read if text.rpartition(".")[0] not in ("self", "cls", "super()")
        }
        assert foreign <= OF_THE_STANDARD_LIBRARY, module
        assert [alias.name for alias in nodes(tree, ast.alias) if is_private(alias.name)] == [], (
            module
        )


def test_few_arguments_are_typed_any():
    annotations = [
        node.annotation
        for tree in TREES.values()
        for node in nodes(tree, ast.arg)
        if node.annotation
    ]
    untyped = [one for one in annotations if any(name.id == "Any" for name in nodes(one, ast.Name))]
    assert len(untyped) <= MOST_UNTYPED_ARGUMENTS


def test_the_architecture_page_names_every_part():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert [name for name in MAY_IMPORT if f"`{name}/`" not in page] == []
