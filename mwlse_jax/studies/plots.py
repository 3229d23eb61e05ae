"""A study's figures."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mwlse_jax.core.figures import BLUE, GREY, RED, Figure, as_label, subplots


def curves_with_bands(
    curves: Mapping[str, pd.DataFrame], xlabel: str, ylabel: str, reference: float | None
) -> Figure:
    """Each table has the columns value and se, on the values of the x axis."""
    figure, (panel,) = subplots(1, 1, 6.4, 4)
    if reference is not None:
        panel.axhline(reference, color=GREY, linestyle="--", linewidth=1)
    lines = []
    for number, given in enumerate(curves.values()):
        table = (
            given.sort_index() if given.index.dtype.kind in "iuf" else given.rename(index=as_label)
        )
        style = {"marker": "^osDv"[number % 5], "capsize": 3, "elinewidth": 0.8}
        bars = 1.96 * table["se"] if len(table) == 1 else None
        lines.append(panel.errorbar(table.index, table["value"], bars, **style))
        limits = (table["value"] + sign * 1.96 * table["se"] for sign in (-1, 1))
        panel.fill_between(
            table.index, *limits, color=lines[-1][0].get_color(), alpha=0.18, linewidth=0
        )
    panel.set(xlabel=as_label(xlabel), ylabel=as_label(ylabel))
    panel.legend(lines, map(as_label, curves), frameon=False, title="with 95% Monte Carlo bands")
    return figure


# By parameter and estimator: each replication's params, bse, lower, upper and truth.
Replications = Mapping[tuple[str, str], pd.DataFrame]


def _study_panels(tables: Replications) -> tuple[Figure, list[tuple[Any, pd.DataFrame]]]:
    rows, columns = (list(dict.fromkeys(key[place] for key in tables)) for place in (0, 1))
    figure, axes = subplots(len(rows), len(columns), 1 + 3 * len(columns), 0.8 + 2 * len(rows))
    panels = dict(zip(itertools.product(rows, columns), axes, strict=True))
    for (row, column), panel in panels.items():
        panel.set_title(as_label(f"{row}: {column}"), loc="left", fontsize=10)
        panel.set_visible((row, column) in tables)
        if column != columns[0]:
            panel.sharex(panels[row, columns[0]])
    return figure, [(panels[key], table) for key, table in tables.items()]


def zip_plot(tables: Replications, caption: str) -> Figure:
    figure, panels = _study_panels(tables)
    for panel, table in panels:
        # The distance to the truth, in units of the interval's arm on that side.
        arms = table["lower"].where(table["truth"] < table["params"], table["upper"])
        far = ((table["truth"] - table["params"]) / (arms - table["params"])).abs()
        table = table.iloc[np.argsort(far.fillna(np.inf).to_numpy())]
        covers = table["truth"].between(table["lower"], table["upper"])
        centiles = 100 * (np.arange(len(table)) + 0.5) / max(len(table), 1)
        colours = np.where(covers, BLUE, RED)
        panel.hlines(centiles, table["lower"], table["upper"], colors=colours, linewidth=0.8)
        panel.vlines(table["truth"][:1], 0, 100, color="black", linewidth=1)
        panel.axhline(95, color=GREY, linestyle="--", linewidth=1)
        share = f"{covers.mean():.1%} cover"
        panel.text(0.99, 0.02, share, ha="right", fontsize=9, transform=panel.transAxes)
    figure.supylabel("centile of the distance to the truth", fontsize=10)
    figure.supxlabel(as_label(caption), fontsize=10, wrap=True)
    return figure


def studentised_quantiles(tables: Replications) -> Figure:
    figure, panels = _study_panels(tables)
    for panel, table in panels:
        scores = np.sort(((table["params"] - table["truth"]) / table["bse"]).dropna())
        normal = ndtri((np.arange(len(scores)) + 0.5) / max(len(scores), 1))
        panel.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
        panel.plot(normal, scores, ".", color=BLUE, markersize=3)
    figure.supxlabel("normal quantile", fontsize=10)
    figure.supylabel("(estimate − truth) / se", fontsize=10)
    return figure
