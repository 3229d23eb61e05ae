"""A fit's figures."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.figures import (
    BLUE,
    GREY,
    MOST_PANELS,
    RED,
    Figure,
    as_label,
    finish,
    panel_grid,
    series_panels,
    time_axis,
)
from mwlse_jax.core.types import SeriesChoice
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.models.linear.blocks import NEGATIVE, WINDOW, Matrices

_PARTS = {"endemic": "0.75", "own": BLUE, "neighbours": "#f59e0b", "feedback": "#8ec1ee"}


def with_means(
    observed: pd.DataFrame, means: pd.DataFrame, series: SeriesChoice
) -> tuple[Figure, list[tuple[Any, int]]]:
    figure, panels = series_panels(means.columns, series)
    for panel, position in panels:
        values = observed.iloc[:, position]
        dots = {"linestyle": "", "marker": ".", "markersize": 3} if values.nunique() <= 2 else {}
        times = time_axis(means.index)
        panel.plot(times, values, color=GREY, linewidth=0.8, label="observed", **dots)
        panel.plot(times, means.iloc[:, position], color=BLUE, linewidth=1.3, label="fitted mean")
    finish(figure, panels[0][0])
    return figure, panels


def autocorrelations(table: pd.DataFrame, rows: int, series: SeriesChoice) -> Figure:
    figure, panels = series_panels(table.columns, series)
    band = 1.96 / np.sqrt(rows)
    for panel, position in panels:
        panel.axhspan(-band, band, color="0.9", label="95% band for white noise")
        panel.axhline(0, color=GREY, linewidth=0.8)
        panel.bar(
            table.index, table.iloc[:, position], 0.3, color=BLUE, label="residual autocorrelation"
        )
        limit = 1.15 * max(1.5 * band, table.abs().to_numpy().max())
        panel.set_ylim(-limit, limit)
        panel.xaxis.get_major_locator().set_params(integer=True)
    panels[-1][0].set_xlabel("lag")
    finish(figure, panels[0][0])
    return figure


def _network(figure: Figure, place: int, effects: np.ndarray, names: Sequence[str]) -> None:
    """The series on a circle, with an arrow for each cross effect, as wide as it is large."""
    panel, angles = figure.axes[place], 2 * np.pi * np.arange(len(names)) / len(names)
    places, cross = np.c_[np.sin(angles), np.cos(angles)], effects - np.diag(np.diag(effects))
    panel.plot(*places.T, "o", color=GREY, ms=6)
    for name, (x, y) in zip(names, places, strict=True):
        side = "center" if abs(x) < 0.1 else "left" if x > 0 else "right"
        panel.text(1.12 * x, 1.15 * y, as_label(name), ha=side, va="center", fontsize=8)
    for target, source in np.argwhere(cross):
        value, ends = cross[target, source], {"shrinkA": 5, "shrinkB": 5}
        arrow = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.15", **ends}
        arrow |= {
            "color": RED if value > 0 else BLUE,
            "lw": 0.5 + 2 * abs(value) / abs(cross).max(),
        }
        panel.annotate("", places[target], places[source], arrowprops=arrow)
    panel.set(title="Cross effects that were kept", xlim=(-1.7, 1.7), ylim=(-1.3, 1.3), aspect=1)
    panel.axis("off")


def coefficients(fit: FittedModel) -> Figure:
    recursion, labels, theta = fit.recursion, fit.data.labels, fit.estimate.params
    if not isinstance(recursion, Matrices) or len(recursion.blocks) == 1:
        raise InputError("This model has no coefficient matrices to draw. See summary().")
    coefs, rows = recursion.coefficients(theta), labels.components
    effects = np.split(coefs.D, [coefs.D.shape[1] - len(recursion.seasonal)], axis=1)
    matrices = [*coefs.A, *coefs.B, *(part for part in effects if part.size)]
    figure, axes = panel_grid(len(matrices) + fit.plan.sparse, 4.2, 3.5)
    if fit.plan.sparse:
        _network(figure, len(matrices), np.concatenate([coefs.A, coefs.B]).sum(0), rows)
    for panel, block, matrix in zip(axes, recursion.blocks[1:], matrices, strict=False):
        free = np.zeros(matrix.shape, bool)
        down, across, places, _ = block.term.entries()
        free[down, across] = ~fit.dropped[block.parameters.ravel()[places]]
        columns = {"D": labels.exog, "S": recursion.seasonal}.get(block.symbol, rows)
        limit = np.abs(matrix).max() or 1
        image = panel.imshow(
            np.ma.masked_where(~free, matrix), cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto"
        )
        panel.set_facecolor("0.85")
        title = {
            "A": f"A: means at lag {block.lag}",
            "B": {
                WINDOW: f"B: mean of the last {block.lag}",
                NEGATIVE: "B: after a negative sign",
            }.get(block.kind, f"B: observations at lag {block.lag}"),
            "D": "D: covariates",
            "S": "S: seasons",
        }
        panel.set(title=title[block.symbol], xlabel="effect of", ylabel="on")
        if max(matrix.shape) > MOST_PANELS:
            figure.colorbar(image, ax=panel)
            continue
        panel.set_xticks(range(len(columns)), map(as_label, columns), rotation=30, ha="right")
        panel.set_yticks(range(len(rows)), map(as_label, rows))
        for row, column in np.argwhere(free):
            value = matrix[row, column]
            colour = "white" if abs(value) > 0.6 * limit else "black"
            shown = f"{value:.2f}" if 0.1 <= limit < 100 else f"{value:.2g}"
            size = 9 if len(rows) < 7 else 6
            panel.text(column, row, shown, ha="center", va="center", color=colour, fontsize=size)
    return figure


def shrunk_values(members: Mapping[str, pd.DataFrame], kinds: pd.DataFrame) -> Figure:
    """Each table has the columns value and error, by series."""
    figure, axes = panel_grid(len(members), 4, 2.7)
    for panel, (name, table) in zip(axes, members.items(), strict=False):
        ordered, places = table.sort_values("value"), np.arange(len(table))
        few, half = len(table) <= MOST_PANELS, 1.96 * ordered["error"]
        style = {"color": BLUE, "alpha": 0.35, "linewidth": min(60 / max(len(table), 1) + 0.3, 2)}
        values = ordered["value"]
        panel.vlines(places, values - half, values + half, label="95% interval", **style)
        panel.plot(places, values, ".", color=BLUE, ms=7 if few else 3, label="a series' value")
        panel.axhline(kinds.loc[name, "common"], color=RED, linewidth=1, label="common value")
        panel.set_title(
            f"{as_label(name)}, spread {kinds.loc[name, 'spread']:.2g}", loc="left", fontsize=10
        )
        named = places if few else places[[0, -1]]
        panel.set_xticks(
            named, map(as_label, ordered.index[named]), rotation=30, ha="right", fontsize=8
        )
    finish(figure, axes[0])
    return figure


def stacked_parts(observed: pd.DataFrame, parts: pd.DataFrame, series: SeriesChoice) -> Figure:
    """`parts` has the columns (part, series)."""
    figure, panels = series_panels(observed.columns, series)
    names, times = list(parts.columns.unique(0)), time_axis(observed.index)
    colours = [_PARTS[name] for name in names]
    for panel, position in panels:
        layers = [parts[name].iloc[:, position] for name in names]
        panel.stackplot(times[-len(parts) :], layers, labels=names, colors=colours, linewidth=0)
        panel.plot(times, observed.iloc[:, position], ".", color="k", ms=2.5, label="observed")
    finish(figure, panels[0][0])
    return figure


def with_interventions(
    observed: pd.DataFrame,
    means: pd.DataFrame,
    marks: Sequence[tuple[int, str, int | None]],
    series: SeriesChoice,
) -> Figure:
    """A mark is a row, a kind, and a column or None for all."""
    figure, panels = with_means(observed, means, series)
    times, per_series = time_axis(means.index), means.shape[1] // len(means.columns.unique(0))
    for (panel, position), (place, (row, kind, column)) in itertools.product(
        panels, enumerate(marks)
    ):
        if column in (None, position // per_series):
            panel.axvline(times[row], color=RED, linewidth=1, linestyle="--")
            height, axes = 0.9 - 0.12 * (place % 3), panel.get_xaxis_transform()
            panel.text(times[row], height, f" {kind}", color=RED, fontsize=8, transform=axes)
    return figure
