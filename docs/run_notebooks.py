"""Runs the notebooks, or those that are named, and stores them with their output."""

import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    os.environ.update(MWLSE_PROGRESS="0", PYTHONSTARTUP=str(HERE / "before_examples.py"))
    os.environ.pop("MWLSE_PRICES", None)  # those prices may not be published
    for path in sys.argv[1:] or sorted((HERE.parent / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        with tempfile.TemporaryDirectory() as folder:
            nbclient.execute(
                notebook, folder, timeout=900, record_timing=False, coalesce_streams=True
            )
        notebook.metadata["language_info"] = {"name": "python"}
        nbformat.write(notebook, path)
