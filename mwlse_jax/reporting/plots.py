"""Figures. matplotlib is an optional extra, imported on first use."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mwlse_jax.base.arrays import positions
from mwlse_jax.base.errors import InputError, warn
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import SeriesChoice
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.recursion import Recursion

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure

Figure: TypeAlias = "matplotlib.figure.Figure"
Axes: TypeAlias = "matplotlib.axes.Axes"

_MOST_PANELS = 12  # more do not fit a page
_MOST_RESPONSES = 5  # along each side of the grid
_DATA, _MODEL, _MARK = "0.55", "#0b5cad", "#c2410c"
_PARTS = {"endemic": "0.75", "own": _MODEL, "neighbours": "#f59e0b", "feedback": "#8ec1ee"}


def _text(label: Hashable) -> str:
    """A user's label, kept from being read as mathematics."""
    return (" = ".join(map(str, label)) if isinstance(label, tuple) else str(label)).replace(
        "$", r"\$"
    )


def _subplots(
    rows: int, columns: int, width: float, height: float, *, sharex: bool = False
) -> tuple[Figure, np.ndarray]:
    try:
        from matplotlib import pyplot  # noqa: PLC0415
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: pip install matplotlib, or install the extra 'plots'."
        ) from error
    figure, axes = pyplot.subplots(
        rows, columns, figsize=(width, height), layout="constrained", squeeze=False, sharex=sharex
    )
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()


def _panels(columns: pd.Index, series: SeriesChoice) -> tuple[Figure, list[tuple[Any, int]]]:
    """A figure, and a panel with the position of each column to show."""
    names = [str(name) for name in columns.get_level_values(0)]
    if series is None:
        shown = list(range(min(len(columns), _MOST_PANELS)))
        if len(shown) < len(columns):
            warn(
                f"Only the first {len(shown)} of {len(columns)} series are drawn. Choose others "
                "with series=[...]."
            )
    else:
        wanted = [
            str(name)
            for name in (series if isinstance(series, list | tuple | pd.Index) else [series])
        ]
        positions("The data", names, wanted)
        shown = [position for position, name in enumerate(names) if name in wanted]
    figure, axes = _subplots(len(shown), 1, 8, 0.8 + 1.6 * len(shown), sharex=True)
    for panel, position in zip(axes, shown, strict=True):
        panel.set_title(_text(columns[position]), loc="left", fontsize=10)
    return figure, list(zip(axes, shown, strict=True))


def _times(index: pd.Index) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "iufM" else np.arange(len(index))


def _finish(figure: Figure, panel: Axes) -> None:
    """Put the panel's legend above the figure, and shorten dates so that they do not collide."""
    from matplotlib import dates  # noqa: PLC0415

    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside upper right", ncols=5, frameon=False
    )
    if isinstance(ticks := panel.xaxis.get_major_locator(), dates.AutoDateLocator):
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, ticks.tz))


def _grid_shape(count: int) -> tuple[int, int]:
    """The rows and columns for so many panels: three across, but four make a square."""
    across = 2 if count == 4 else min(count, 3)
    return -(-count // across), across


def fitted(observed: pd.DataFrame, means: pd.DataFrame, series: SeriesChoice) -> Figure:
    return _fitted(observed, means, series)[0]


def _fitted(
    observed: pd.DataFrame, means: pd.DataFrame, series: SeriesChoice
) -> tuple[Figure, list[tuple[Any, int]]]:
    figure, panels = _panels(means.columns, series)
    for panel, position in panels:
        values = observed.iloc[:, position]
        if values.nunique() <= 2:
            style = {"linestyle": "", "marker": ".", "markersize": 3}
        else:
            style = {"linewidth": 0.8}
        panel.plot(_times(means.index), values, color=_DATA, label="observed", **style)
        panel.plot(
            _times(means.index),
            means.iloc[:, position],
            color=_MODEL,
            linewidth=1.3,
            label="fitted mean",
        )
    _finish(figure, panels[0][0])
    return figure, panels


def autocorrelations(table: pd.DataFrame, rows: int, series: SeriesChoice) -> Figure:
    figure, panels = _panels(table.columns, series)
    band = 1.96 / np.sqrt(rows)
    for panel, position in panels:
        panel.axhspan(-band, band, color="0.9", label="95% band for white noise")
        panel.axhline(0, color=_DATA, linewidth=0.8)
        panel.bar(
            table.index,
            table.iloc[:, position],
            width=0.3,
            color=_MODEL,
            label="residual autocorrelation",
        )
        limit = 1.15 * max(1.5 * band, table.abs().to_numpy().max())
        panel.set_ylim(-limit, limit)
        panel.xaxis.get_major_locator().set_params(integer=True)
    panels[-1][0].set_xlabel("lag")
    _finish(figure, panels[0][0])
    return figure


def fan(
    observed: pd.DataFrame,
    means: pd.DataFrame,
    bands: Mapping[float, tuple[np.ndarray, ...]],
    series: SeriesChoice,
) -> Figure:
    figure, panels = _panels(means.columns, series)
    past, ahead = _times(observed.index), _times(means.index)
    if past.dtype.kind != ahead.dtype.kind or ahead[0] <= past[-1]:
        past, ahead = np.arange(1 - len(past), 1), np.arange(1, len(ahead) + 1)
    for panel, position in panels:
        panel.plot(past, observed.iloc[:, position], color=_DATA, linewidth=1, label="observed")
        for shade, (level, (lower, upper)) in zip((0.15, 0.3), bands.items(), strict=False):
            style = {"color": _MODEL, "alpha": shade, "label": f"{level:.0%} interval"}
            if len(ahead) > 1:
                panel.fill_between(
                    ahead, lower[:, position], upper[:, position], linewidth=0, **style
                )
            else:
                panel.vlines(ahead, lower[:, position], upper[:, position], linewidth=6, **style)
        panel.plot(
            ahead,
            means.iloc[:, position],
            color=_MODEL,
            marker=".",
            markersize=4,
            label="forecast mean",
        )
    _finish(figure, panels[0][0])
    return figure


def coefficients(recursion: Recursion, labels: Labels, theta: np.ndarray) -> Figure:
    if not isinstance(recursion, LinearRecursion) or len(recursion.blocks) == 1:
        raise InputError("This model has no coefficient matrices to draw. See summary().")
    coefs, rows = recursion.coefficients(theta), labels.components
    effects = np.split(coefs.D, [coefs.D.shape[1] - len(recursion.seasonal)], axis=1)
    matrices = [*coefs.A, *coefs.B, *(part for part in effects if part.size)]
    down, across = _grid_shape(len(matrices))
    figure, axes = _subplots(down, across, 4.2 * across, 3.7 * down)
    for panel in axes[len(matrices) :]:
        panel.remove()
    for panel, block, matrix in zip(axes, recursion.blocks[1:], matrices, strict=False):
        free = np.zeros(matrix.shape, bool)
        free[block.term.entries()[:2]] = True
        columns = {"D": labels.exog, "S": recursion.seasonal}.get(block.symbol, rows)
        limit = np.abs(matrix).max() or 1
        image = panel.imshow(
            np.ma.masked_where(~free, matrix), cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto"
        )
        panel.set_facecolor("0.85")
        title = {
            "A": f"A: means at lag {block.lag}",
            "B": f"B: observations at lag {block.lag}",
            "D": "D: covariates",
            "S": "S: seasons",
        }
        panel.set(title=title[block.symbol], xlabel="effect of", ylabel="on")
        if max(matrix.shape) > _MOST_PANELS:
            figure.colorbar(image, ax=panel)
            continue
        panel.set_xticks(range(len(columns)), map(_text, columns), rotation=30, ha="right")
        panel.set_yticks(range(len(rows)), map(_text, rows))
        for row, column in np.argwhere(free):
            value = matrix[row, column]
            colour = "white" if abs(value) > 0.6 * limit else "black"
            shown = f"{value:.2f}" if 0.1 <= limit < 100 else f"{value:.2g}"
            panel.text(
                column,
                row,
                shown,
                ha="center",
                va="center",
                color=colour,
                fontsize=9 if len(rows) < 7 else 6,
            )
    return figure


def shrunk_values(members: Mapping[str, pd.DataFrame], kinds: pd.DataFrame) -> Figure:
    """Each table has the columns value and error, by series."""
    down, across = _grid_shape(len(members))
    figure, axes = _subplots(down, across, max(4 * across, 7), 0.4 + 2.7 * down)
    for panel in axes[len(members) :]:
        panel.remove()
    for panel, (name, table) in zip(axes, members.items(), strict=False):
        ordered, places = table.sort_values("value"), np.arange(len(table))
        few, half = len(table) <= _MOST_PANELS, 1.96 * ordered["error"]
        style = {"color": _MODEL, "alpha": 0.35, "linewidth": min(60 / max(len(table), 1) + 0.3, 2)}
        panel.vlines(
            places, ordered["value"] - half, ordered["value"] + half, label="95% interval", **style
        )
        panel.plot(
            places,
            ordered["value"],
            ".",
            color=_MODEL,
            markersize=7 if few else 3,
            label="a series' value",
        )
        panel.axhline(kinds.loc[name, "common"], color=_MARK, linewidth=1, label="common value")
        panel.set_title(
            f"{_text(name)}, spread {kinds.loc[name, 'spread']:.2g}", loc="left", fontsize=10
        )
        named = places if few else places[[0, -1]]
        panel.set_xticks(
            named, map(_text, ordered.index[named]), rotation=30, ha="right", fontsize=8
        )
    _finish(figure, axes[0])
    return figure


def curves_with_bands(
    curves: Mapping[str, pd.DataFrame], xlabel: str, ylabel: str, reference: float | None
) -> Figure:
    """Each table has the columns value and se, on the values of the x axis."""
    figure, (panel,) = _subplots(1, 1, 6.4, 4)
    if reference is not None:
        panel.axhline(reference, color=_DATA, linestyle="--", linewidth=1)
    lines = []
    for number, given in enumerate(curves.values()):
        table = given.sort_index() if given.index.dtype.kind in "iuf" else given.rename(index=_text)
        style = {"marker": "^osDv"[number % 5], "capsize": 3, "elinewidth": 0.8}
        lines.append(
            panel.errorbar(
                table.index,
                table["value"],
                1.96 * table["se"] if len(table) == 1 else None,
                **style,
            )
        )
        limits = (table["value"] + sign * 1.96 * table["se"] for sign in (-1, 1))
        panel.fill_between(
            table.index, *limits, color=lines[-1][0].get_color(), alpha=0.18, linewidth=0
        )
    panel.set(xlabel=_text(xlabel), ylabel=_text(ylabel))
    panel.legend(lines, map(_text, curves), frameon=False, title="with 95% Monte Carlo bands")
    return figure


# By parameter and estimator: each replication's params, bse, lower, upper and truth.
Replications = Mapping[tuple[str, str], pd.DataFrame]


def _study_panels(tables: Replications) -> tuple[Figure, list[tuple[Any, pd.DataFrame]]]:
    rows, columns = (list(dict.fromkeys(key[place] for key in tables)) for place in (0, 1))
    figure, axes = _subplots(len(rows), len(columns), 1 + 3 * len(columns), 0.8 + 2 * len(rows))
    panels = dict(zip(itertools.product(rows, columns), axes, strict=True))
    for (row, column), panel in panels.items():
        panel.set_title(_text(f"{row}: {column}"), loc="left", fontsize=10)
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
        colours = np.where(covers, _MODEL, _MARK)
        panel.hlines(centiles, table["lower"], table["upper"], colors=colours, linewidth=0.8)
        panel.vlines(table["truth"][:1], 0, 100, color="black", linewidth=1)
        panel.axhline(95, color=_DATA, linestyle="--", linewidth=1)
        share = f"{covers.mean():.1%} cover"
        panel.text(0.99, 0.02, share, ha="right", fontsize=9, transform=panel.transAxes)
    figure.supylabel("centile of the distance to the truth", fontsize=10)
    figure.supxlabel(_text(caption), fontsize=10, wrap=True)
    return figure


def studentised_quantiles(tables: Replications) -> Figure:
    figure, panels = _study_panels(tables)
    for panel, table in panels:
        scores = np.sort(((table["params"] - table["truth"]) / table["bse"]).dropna())
        normal = ndtri((np.arange(len(scores)) + 0.5) / max(len(scores), 1))
        panel.axline((0, 0), slope=1, color=_DATA, linestyle="--", linewidth=1)
        panel.plot(normal, scores, ".", color=_MODEL, markersize=3)
    figure.supxlabel("normal quantile", fontsize=10)
    figure.supylabel("(estimate − truth) / se", fontsize=10)
    return figure


def stacked_parts(observed: pd.DataFrame, parts: pd.DataFrame, series: SeriesChoice) -> Figure:
    """`parts` has the columns (part, series)."""
    figure, panels = _panels(observed.columns, series)
    names, times = list(parts.columns.unique(0)), _times(observed.index)
    for panel, position in panels:
        layers = [parts[name].iloc[:, position] for name in names]
        panel.stackplot(
            times[-len(parts) :],
            layers,
            labels=names,
            colors=[_PARTS[name] for name in names],
            linewidth=0,
        )
        panel.plot(
            times, observed.iloc[:, position], ".", color="black", markersize=2.5, label="observed"
        )
    _finish(figure, panels[0][0])
    return figure


def with_interventions(
    observed: pd.DataFrame,
    means: pd.DataFrame,
    marks: Sequence[tuple[int, str, int | None]],
    series: SeriesChoice,
) -> Figure:
    """A mark is a row, a kind, and a column or None for all."""
    figure, panels = _fitted(observed, means, series)
    times, per_series = _times(means.index), means.shape[1] // len(means.columns.unique(0))
    for (panel, position), (place, (row, kind, column)) in itertools.product(
        panels, enumerate(marks)
    ):
        if column in (None, position // per_series):
            panel.axvline(times[row], color=_MARK, linewidth=1, linestyle="--")
            where = {
                "xycoords": panel.get_xaxis_transform(),
                "xytext": (3, 0),
                "textcoords": "offset points",
            }
            panel.annotate(
                kind, (times[row], 0.9 - 0.12 * (place % 3)), color=_MARK, fontsize=8, **where
            )
    return figure


def response_grid(table: pd.DataFrame, level: float) -> Figure:
    """A column of panels for each impulse, and a row for each series that responds."""
    impulses = table.index.unique("impulse")[:_MOST_RESPONSES]
    sizes = table.loc[impulses, "response"].abs().groupby("series", sort=False).sum()
    responses = sizes.index[sizes.rank(ascending=False, method="first") <= _MOST_RESPONSES]
    if len(impulses) * len(responses) * len(table.index.unique("step")) < len(table):
        warn(
            f"Only the first {len(impulses)} impulses and their {len(responses)} largest responses "
            "are drawn. Choose with impulse=."
        )
    figure, axes = _subplots(
        len(responses),
        len(impulses),
        1.5 + 2.2 * len(impulses),
        0.9 + 1.5 * len(responses),
        sharex=True,
    )
    for panel, (response, impulse) in zip(
        axes, itertools.product(responses, impulses), strict=True
    ):
        part = table.xs((impulse, response), level=["impulse", "series"])
        panel.axhline(0, color=_DATA, linewidth=0.8)
        panel.fill_between(
            part.index,
            part["lower"],
            part["upper"],
            color=_MODEL,
            alpha=0.2,
            linewidth=0,
            label=f"{level:.0%} interval",
        )
        panel.plot(
            part.index,
            part["response"],
            color=_MODEL,
            marker=".",
            markersize=4,
            label="change in the mean",
        )
        panel.set_title(f"{_text(impulse)} → {_text(response)}", loc="left", fontsize=9)
        panel.xaxis.get_major_locator().set_params(integer=True)
    figure.supxlabel("steps after one more case", fontsize=10)
    _finish(figure, axes[0])
    return figure
