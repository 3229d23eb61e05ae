"""The reference is complete, and the manual's files are in order."""

import inspect
import re

import nbformat
import pytest

import mwlse_jax as mw
from tests.support import ROOT

REFERENCE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
# Each name, its "()" if users do not make it, and its members.
ENTRIES = re.findall(r":: mwlse_jax\.(\w+)(\(\))?\n(?: +:members:([\w,\s]+))?", REFERENCE)


def undocumented_arguments(function):
    names = inspect.signature(function).parameters.keys() - {"self"}
    return [
        name
        for name in names
        if not re.search(rf"^ +\**{name}: \S", function.__doc__, re.MULTILINE)
    ]


def test_the_reference_lists_every_export():
    assert sorted(name for name, _, _ in ENTRIES) == sorted(mw.__all__)


@pytest.mark.parametrize(
    ("name", "result", "members"), ENTRIES, ids=[entry[0] for entry in ENTRIES]
)
def test_a_docstring_explains_every_argument(name, result, members):
    whole = getattr(mw, name)
    parts = [getattr(whole, member) for member in re.findall(r"\w+", members)]
    assert [one for one in [whole, *parts] if not one.__doc__] == []
    for function in filter(callable, parts if result else [whole, *parts]):
        assert undocumented_arguments(function) == [], function
        takes_arguments = inspect.signature(function).parameters.keys() - {"self"}
        assert inspect.isclass(function) or not takes_arguments or "Returns:" in function.__doc__, (
            function
        )


def test_notebooks_are_stored_with_the_output_of_one_clean_run():
    paths = sorted((ROOT / "notebooks").glob("*.ipynb"))
    assert paths
    for path in paths:
        cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1)), path.name
        assert not any(
            output.output_type == "error" for cell in cells for output in cell.outputs
        ), path.name


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
