"""Reads the manual's pages for the site."""

import re

import nbformat


def page_as_notebook(text: str) -> nbformat.NotebookNode:
    """A page's `python` blocks become cells.

    It stays plain Markdown, which reads well without the site too.
    """
    parts = re.split(
        r"^```python\n(.*?)\n```$",
        text.replace("](../notebooks/", "](notebooks/"),
        flags=re.MULTILINE | re.DOTALL,
    )
    kinds = (nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell)
    metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"},
        "mystnb": {} if parts[1:] else {"execution_mode": "off"},
    }
    return nbformat.v4.new_notebook(
        cells=[kinds[i % 2](part) for i, part in enumerate(parts)], metadata=metadata
    )
