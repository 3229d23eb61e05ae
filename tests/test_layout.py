"""The package's structure: layers, no circles, no reaching into other objects, and types that say
something.
"""

import ast
import re
from graphlib import TopologicalSorter

from tests.support import ROOT

# A part imports only those before it.
LAYERS = [
    "storage", "base", "backend", "distributions", "recursions", "models", "weights", "solvers",
    "estimation", "execution", "fitting", "forecasting", "pool", "inference",
    "data", "datasets", "reporting", "results", "api", "cli",
]  # fmt: skip
# Everything may raise our errors.
FOUNDATION = "mwlse_jax.base.errors"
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


def layer(module):
    parts = module.split(".")
    return LAYERS.index(parts[1]) if len(parts) > 1 and parts[1] != "__main__" else len(LAYERS)


def test_imports_point_one_way():
    for module, names in IMPORTS.items():
        ours = names & TREES.keys() - {FOUNDATION, "mwlse_jax"}
        assert [name for name in ours if layer(name) > layer(module)] == [], module
        assert "mwlse_jax" not in names or layer(module) >= LAYERS.index("cli"), module


def test_libraries_stay_in_their_parts():
    for module, names in IMPORTS.items():
        libraries = {name.split(".")[0] for name in names}
        assert not libraries & {"jaxopt", "optax"} or layer(module) == LAYERS.index("solvers"), (
            module
        )
        assert "pandas" not in libraries or not 0 < layer(module) < LAYERS.index("fitting"), module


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
    assert [
        part for part in LAYERS if f"`{part}/`" not in page and f"`{part}.py`" not in page
    ] == []
