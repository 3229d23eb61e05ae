"""The examples in the README and the docs, and the notebooks."""

import re
import shlex

import nbclient
import nbformat
import pytest

import mwlse_jax as mw
from mwlse_jax.cli.main import main
from tests.support import ROOT, quietly, shared_file

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page):
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.examples
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "toml":
            (tmp_path / "design.toml").write_text(code)
        elif language == "python":
            with quietly():
                exec(compile(code, page.name, "exec"), names)
        else:
            # The commands for a cluster are covered in test_workers.py.
            for line in re.findall(r"\bmwlse ((?:fit|backtest|study)(?!.*--scheduler)[^#\n]*)", code):
                shorter = ["--replications=8"] if line.startswith("study") else []
                assert main([*shlex.split(line), *shorter, "--no-cache"]) == 0
    assert "nan" not in capsys.readouterr().out.lower().split()


def executed(path, folder):
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.examples
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    assert any("image/png" in output.get("data", {}) for output in executed(path, tmp_path))


@pytest.mark.examples
def test_the_stock_notebook_reproduces_table_1(tmp_path, monkeypatch):
    monkeypatch.setenv("MWLSE_PRICES", str(shared_file("it_stock_prices.csv")))
    tables = [output.get("data", {}).get("text/plain", "") for output in executed(NOTEBOOKS[2], tmp_path)]
    assert any(re.search(r"mwlse(\s+0.4669\s+0.4279\s+0.4771\s+0.4573){2}", table) for table in tables)


def test_notebooks_are_stored_without_output():
    assert not any(cell.get("outputs") for path in NOTEBOOKS for cell in nbformat.read(path, 4).cells)


def test_the_reference_lists_every_export_and_links_lead_somewhere():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in mw.__all__ if f"`{name}" not in reference] == []
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
