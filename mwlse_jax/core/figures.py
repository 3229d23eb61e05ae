"""What all figures share. matplotlib is an optional extra, imported on first use."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from mwlse_jax.core.arrays import as_list, positions
from mwlse_jax.core.errors import warn
from mwlse_jax.core.types import SeriesChoice

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure

Figure: TypeAlias = "matplotlib.figure.Figure"
Axes: TypeAlias = "matplotlib.axes.Axes"

MOST_PANELS = 12  # more do not fit a page
GREY, BLUE, RED = "0.55", "#0b5cad", "#c2410c"
DOTTED_LINE = {"color": BLUE, "marker": ".", "markersize": 4}


def as_label(label: Hashable) -> str:
    """A user's label, kept from being read as mathematics."""
    return (" = ".join(map(str, label)) if isinstance(label, tuple) else str(label)).replace(
        "$", r"\$"
    )


def subplots(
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


def series_panels(columns: pd.Index, series: SeriesChoice) -> tuple[Figure, list[tuple[Any, int]]]:
    """A figure, and a panel with the position of each column to show."""
    names = [str(name) for name in columns.get_level_values(0)]
    if series is None:
        shown = list(range(min(len(columns), MOST_PANELS)))
        if len(shown) < len(columns):
            warn(
                f"Only the first {len(shown)} of {len(columns)} series are drawn. Choose others "
                "with series=[...]."
            )
    else:
        wanted = list(map(str, as_list(series)))
        positions("The data", names, wanted)
        shown = [position for position, name in enumerate(names) if name in wanted]
    figure, axes = subplots(len(shown), 1, 8, 0.8 + 1.6 * len(shown), sharex=True)
    for panel, position in zip(axes, shown, strict=True):
        panel.set_title(as_label(columns[position]), loc="left", fontsize=10)
    return figure, list(zip(axes, shown, strict=True))


def time_axis(index: pd.Index) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "iufM" else np.arange(len(index))


def finish(figure: Figure, panel: Axes) -> None:
    """Put the panel's legend above the figure, and shorten dates so that they do not collide."""
    from matplotlib import dates  # noqa: PLC0415

    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside upper right", ncols=5, frameon=False
    )
    if isinstance(ticks := panel.xaxis.get_major_locator(), dates.AutoDateLocator):
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, ticks.tz))


def panel_grid(count: int, width: float, height: float) -> tuple[Figure, np.ndarray]:
    """So many panels of this size: three across, but four make a square."""
    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    figure, axes = subplots(down, across, max(width * across, 7), 0.4 + height * down)
    for panel in axes[count:]:
        panel.remove()
    return figure, axes[:count]
