"""What results print as: a `TestResult`, or a `Summary` in text, HTML, LaTeX or CSV.

Labels stay text in each.
"""

import csv
import html
import io
import itertools
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy.special import chdtrc

from mwlse_jax.core.errors import printable
from mwlse_jax.core.labels import row_label
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "|": r"\textbar{}",
    }
    | {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}
)
_FIXED = {"z": "{:.2f}", "p": "{:.3f}", "coverage": "{:.3f}", "coverage se": "{:.3f}"}


def number(value: object, column: str = "") -> str:
    if not isinstance(value, float):
        return str(value)
    if value != value:  # noqa: PLR0124 (NaN)
        return "n/a"
    if column in _FIXED and abs(value) < 1e5:
        return _FIXED[column].format(value)
    if value == 0 or 1e-3 <= abs(value) < 1e3:
        return f"{value:.4f}"
    return f"{value:.2f}" if 1e3 <= abs(value) < 1e8 else f"{value:.3e}"


def spreadsheet_safe(value: object) -> object:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")):
        return "'" + value
    return value


def raw_rows(table: pd.DataFrame) -> list[list[Any]]:
    """The heading and the rows, with the index as the first columns."""
    labels = [
        [row_label(part) for part in (key if table.index.nlevels > 1 else [key])]
        for key in table.index
    ]
    heading = [str(name or "") for name in table.index.names] + [
        " ".join(map(str, column)) if isinstance(column, tuple) else str(column)
        for column in table.columns
    ]
    rows = (
        [row_label(cell) if isinstance(cell, pd.Timestamp) else cell for cell in row]
        for row in table.itertuples(index=False)
    )
    return [heading] + [label + row for label, row in zip(labels, rows, strict=True)]


def as_csv(table: pd.DataFrame, delimiter: str = ",") -> str:
    text = io.StringIO()
    rows = ([spreadsheet_safe(cell) for cell in row] for row in raw_rows(table))
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _cells(table: pd.DataFrame) -> list[list[str]]:
    heading, *rows = raw_rows(table)
    return [heading] + [
        [number(cell, name) for cell, name in zip(row, heading, strict=True)] for row in rows
    ]


def as_text(table: pd.DataFrame) -> str:
    rows = [
        ["".join(c if c.isprintable() else " " for c in cell) for cell in row]
        for row in _cells(table)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    justify = [str.ljust] * table.index.nlevels + [str.rjust] * table.shape[1]
    lines = [
        "  ".join(how(cell, width) for how, cell, width in zip(justify, row, widths, strict=True))
        for row in rows
    ]
    return "\n".join(line.rstrip() for line in [lines[0], "-" * len(lines[0]), *lines[1:]])


def grouped_latex(table: pd.DataFrame, notes: Iterable[str]) -> str:
    """A booktabs tabular of text cells whose columns have two levels."""

    def line(cells: Iterable[object]) -> str:
        return " & ".join(str(cell).translate(_LATEX) for cell in cells) + r" \\"

    left = table.index.nlevels
    groups = [
        (name, len(list(same)))
        for name, same in itertools.groupby(table.columns.get_level_values(0))
    ]
    ends = list(itertools.accumulate((size for _, size in groups), initial=left))
    top = (
        " & " * left
        + " & ".join(
            rf"\multicolumn{{{size}}}{{c}}{{{name.translate(_LATEX)}}}" for name, size in groups
        )
        + r" \\"
    )
    rules = " ".join(
        rf"\cmidrule(lr){{{start + 1}-{end}}}" for start, end in itertools.pairwise(ends)
    )
    head = [
        rf"\begin{{tabular}}{{{'l' * left}{'r' * table.shape[1]}}}",
        r"\toprule",
        top,
        rules,
        line([*table.index.names, *table.columns.get_level_values(1)]),
        r"\midrule",
    ]
    return "\n".join(
        [
            *head,
            *(line([*key, *cells]) for key, *cells in table.itertuples()),
            r"\bottomrule",
            *(rf"\multicolumn{{{ends[-1]}}}{{l}}{{{note.translate(_LATEX)}}} \\" for note in notes),
            r"\end{tabular}",
        ]
    )


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A report, as every `summary()` returns it.

    It prints as text, and a notebook shows it as HTML.

    Attributes:
        tables: its tables by title, as DataFrames at full precision.
        notes: the remarks below them.
    """

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]

    @property
    def _shown(self) -> dict[str, pd.DataFrame]:
        return self.tables

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0) + 2
        parts = [
            printable(self.title),
            "\n".join(
                f"{name + ':':{width}}{printable(value)}" for name, value in self.facts.items()
            ),
        ]
        parts += [f"{name}\n{as_text(table)}" for name, table in self._shown.items()]
        notes = (
            textwrap.fill(printable(note), 100, initial_indent="Note: ", subsequent_indent="      ")
            for note in self.notes
        )
        return "\n\n".join(part for part in [*parts, "\n".join(notes)] if part)

    def as_text(self) -> str:
        """The report as it prints."""
        return repr(self)

    def as_html(self) -> str:
        """The report as HTML tables, without a surrounding page."""

        def table(caption: str, rows: list[list[str]], *, heading: bool) -> str:
            tags = ["th" if heading else "td"] + ["td"] * (len(rows) - 1)
            lines = (
                "".join(f"<{t}>{html.escape(cell)}</{t}>" for cell in row)
                for t, row in zip(tags, rows, strict=True)
            )
            body = "".join(f"<tr>{line}</tr>" for line in lines)
            return f"<table><caption>{html.escape(caption)}</caption>{body}</table>"

        facts = [list(fact) for fact in self.facts.items()]
        parts = [table(self.title, facts, heading=False)] if facts else []
        parts += [table(name, _cells(frame), heading=True) for name, frame in self._shown.items()]
        return "\n".join(parts + [f"<p>Note: {html.escape(note)}</p>" for note in self.notes])

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_latex(self) -> str:
        """Tabulars for the booktabs package."""

        def tabular(caption: str, alignment: str, rows: list[list[str]], *, heading: bool) -> str:
            lines = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in rows]
            lines[1:1] = [r"\midrule"] if heading else []
            top = rf"\multicolumn{{{len(alignment)}}}{{l}}{{{caption.translate(_LATEX)}}} \\"
            return "\n".join(
                [
                    rf"\begin{{tabular}}{{{alignment}}}",
                    top,
                    r"\toprule",
                    *lines,
                    r"\bottomrule",
                    r"\end{tabular}",
                ]
            )

        facts = [list(fact) for fact in self.facts.items()]
        parts = [tabular(self.title, "ll", facts, heading=False)] if facts else []
        for name, frame in self._shown.items():
            parts.append(
                tabular(
                    name,
                    "l" * frame.index.nlevels + "r" * frame.shape[1],
                    _cells(frame),
                    heading=True,
                )
            )
        return "\n\n".join(parts + [f"Note: {note.translate(_LATEX)}" for note in self.notes])

    def as_csv(self) -> str:
        """The first table, at full precision."""
        return as_csv(next(iter(self.tables.values())))


class Summarized(ABC):
    """A result that a notebook shows as its summary."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@stored
@dataclass(frozen=True, repr=False)
class TestResult(OpensVersion1):
    """The outcome of a hypothesis test. It prints in two lines.

    Attributes:
        null: the hypothesis, in words.
        statistic: chi-squared, unless the test's own description says otherwise.
        df: its degrees of freedom.
        draws: how many bootstrap samples were drawn for the p-value; 0 if none.
        failed: how many of those gave no statistic, and are left out.
        method: how the statistic and the p-value were found.
        date: of `Fit.stability_test`: the label of the first row after the likeliest break.
    """

    null: str
    statistic: float
    df: int
    own_pvalue: float | None = None  # where it is not that of the chi-squared distribution
    name: str = "chi2"
    draws: int = 0
    failed: int = 0
    method: str = ""
    date: Any = None

    __test__ = False

    @property
    def pvalue(self) -> float:
        """The chance of a statistic this extreme if the null holds."""
        if self.own_pvalue is not None:
            return self.own_pvalue
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0

    def __repr__(self) -> str:
        outcome = f"{self.name}({self.df}) = {self.statistic:.3f}, p = {self.pvalue:.4f}"
        if self.draws:
            outcome += f" from {self.draws} bootstrap draws, of which {self.failed} failed"
        outcome += f" ({self.method})" * bool(self.method)
        if self.date is not None:
            outcome += f"; likeliest break at {printable(row_label(self.date))}"
        return f"H0: {printable(self.null)}\n{outcome}"
