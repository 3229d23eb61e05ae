"""The examples in the README and the docstrings, and the manual's commands.

Building the site runs all the others.
"""

import doctest
import re
import shlex

import nbclient
import nbformat
import pytest

import mwlse_jax as mw
from mwlse_jax.cli.main import main
from tests.support import ROOT, quietly, shared_file

pytestmark = pytest.mark.examples
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
DOCSTRINGS = [
    found
    for name in mw.__all__
    for found in doctest.DocTestFinder().find(getattr(mw, name), name, globs={})
    if found.examples
]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def commands(page):
    # The commands for a cluster are covered in test_workers.py.
    return re.findall(
        r"\bmwlse ((?:fit|backtest|study)(?!.*--scheduler)[^#\n]*)", "".join(blocks(page, "sh"))
    )


def test_the_python_of_the_readme_runs(capsys):
    with quietly():
        exec("".join(blocks(README, "python")), {})
    printed = capsys.readouterr().out
    assert "1998-12-01" in printed
    assert "nan" not in printed.lower().split()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands(page)], ids=lambda page: page.name
)
def test_the_commands_of_a_page_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "design.toml").write_text("".join(blocks(page, "toml")))
    for line in commands(page):
        shorter = ["--replications=8"] if line.startswith("study") else []
        assert main([*shlex.split(line), *shorter, "--no-cache"]) == 0
    assert "nan" not in capsys.readouterr().out.lower().split()


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda docstring: docstring.name)
def test_a_docstring_gives_what_it_shows(docstring):
    with quietly():
        assert doctest.DocTestRunner(verbose=False).run(docstring).failed == 0


def test_the_stock_notebook_reproduces_table_1(tmp_path, monkeypatch):
    monkeypatch.setenv("MWLSE_PRICES", str(shared_file("it_stock_prices.csv")))
    notebook = nbformat.read(ROOT / "notebooks" / "3-stock-directions.ipynb", 4)
    nbclient.NotebookClient(
        notebook, timeout=900, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    tables = [output.get("data", {}).get("text/plain", "") for output in outputs]
    assert any(
        re.search(r"mwlse(\s+0.4669\s+0.4279\s+0.4771\s+0.4573){2}", table) for table in tables
    )
