"""Drawing. Every function takes matplotlib axes, or makes them, and returns them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError
from jaxsemi._extras import import_extra
from jaxsemi._inference.counts import Counts
from jaxsemi._report.differences import row_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GREY = "0.45"


def literal(text: object) -> str:
    """Keeps matplotlib from reading a user's name as mathematics."""
    return str(text).replace("$", r"\$")


def mean_label(sample: Sample) -> str:
    if sample.success is None:
        return f"E[{sample.outcome}]"
    return f"P({sample.outcome} = {sample.success})"


def panels(count: int, ax: Any) -> list["Axes"]:
    """`count` axes: those given, or a new grid of them."""
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) != count:
            raise DataError(f"This plot has {count} panels. Pass ax= as that many axes.")
        return given
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    size = (6.4, 4.2) if count == 1 else (4 * columns, 3.2 * rows)
    _, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    axes = grid.ravel()
    for unused in axes[count:]:
        unused.remove()
    for used in axes[:count]:
        used.spines[["top", "right"]].set_visible(False)
    return list(axes[:count])


def returned(axes: list["Axes"]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes)


def label(ax: "Axes", x: object, y: object, legend: bool = True) -> "Axes":
    ax.set(xlabel=literal(x), ylabel=literal(y))
    if legend:
        ax.legend(frameon=False, fontsize="small")
    return ax


def curve(ax: "Axes", x: ArrayLike, band: pd.DataFrame, name: str, alpha: float) -> None:
    color = ax.plot(x, band["estimate"], label=name)[0].get_color()
    legend = f"{100 * (1 - alpha):g}% band"
    ax.fill_between(
        x, band["lower"], band["upper"], color=color, alpha=0.2, linewidth=0, label=legend
    )


def density_strip(
    ax: "Axes", values: np.ndarray, rows: Counts, span: tuple[float, float], name: str
) -> None:
    """A histogram along the bottom of the axes, in room made below what is drawn."""
    counts, edges = np.histogram(
        values, min(25, len(np.unique(values))), span, weights=rows.frequencies
    )
    low, high = ax.get_ylim()
    floor = low - 0.15 * (high - low)
    ax.stairs(
        floor + (low - floor) * counts / counts.max(),
        edges,
        baseline=floor,
        fill=True,
        color="0.85",
        label=literal(name),
    )
    ax.set_ylim(floor, high)


def comparison(ax: "Axes", x: ArrayLike, y: ArrayLike, name: str) -> None:
    ax.plot(x, y, "--", color="C1", label=name)


def points(ax: "Axes", x: ArrayLike, y: ArrayLike, name: str) -> None:
    ax.plot(x, y, "o", color=_GREY, markersize=4, label=name)


def binned_means(
    x: np.ndarray, sample: Sample, shown: np.ndarray | None = None, bins: int = 20
) -> tuple[np.ndarray, np.ndarray]:
    """Means of x and the outcome at each value of x, or in its quantile bins if it has many."""
    shown = np.ones(len(x), bool) if shown is None else shown
    x, y, weights = x[shown], sample.y[shown], sample.weights[shown]
    counts = sample.counts.subset(shown)
    edges = np.unique(x)
    if len(edges) > bins:
        edges = np.unique(counts.ranked(x, np.arange(bins) * (counts.written_out - 1) // bins))
    group = np.searchsorted(edges, x, side="right") - 1
    mass = np.bincount(group, weights)
    return np.bincount(group, weights * x) / mass, np.bincount(group, weights * y) / mass


def zero_line(ax: "Axes") -> None:
    ax.axhline(0, color=_GREY, linewidth=0.8)


def along(ax: "Axes", table: pd.DataFrame, is_curve: bool, what: str) -> None:
    """Against the first level of the index, with a curve or a set of bars for each of the rest."""
    keys = table.index.to_frame(index=False)
    x, several = keys.iloc[:, 0], keys.shape[1] > 1
    codes, names = pd.factorize(np.array(row_names(keys.iloc[:, 1:]) if several else [""] * len(x)))
    places, levels = pd.factorize(x)
    for code, name in enumerate(names):
        own = np.flatnonzero(codes == code)
        own = own[np.argsort(x.to_numpy(float)[own])] if is_curve else own
        rows, spread = table.iloc[own], 0.4 * ((code + 0.5) / len(names) - 0.5)
        at = x.to_numpy(float)[own] if is_curve else places[own] + spread
        (line,) = ax.plot(at, rows["estimate"], "-" if is_curve else "o", label=literal(name))
        band = at, rows["lower"], rows["upper"]
        if is_curve:
            ax.fill_between(*band, color=line.get_color(), alpha=0.2, linewidth=0)
        else:
            ax.vlines(*band, color=line.get_color())
    if not is_curve:
        ax.set_xticks(range(len(levels)), [literal(level) for level in levels])
        ax.set_xlim(-0.5, len(levels) - 0.5)
    label(ax, keys.columns[0], what, legend=several)


def intervals(table: pd.DataFrame, what: str, ax: Any) -> Any:
    (ax,) = panels(1, ax)
    rows = np.arange(len(table))[::-1]
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.hlines(rows, table["lower"], table["upper"])
    ax.plot(table["estimate"], rows, "o")
    keys = table.index.to_frame(index=False)
    names = row_names(keys.iloc[:, [-1, *range(keys.shape[1] - 1)]])
    ax.set_yticks(rows, [literal(name) for name in names])
    ax.margins(y=0.12)
    return label(ax, what, "", legend=False)


def bandwidth_path(path: pd.DataFrame, intervals: pd.DataFrame, bandwidth: float, ax: Any) -> Any:
    """One panel per free coefficient, over the interval of the fit itself."""
    free = intervals.dropna()
    if free.empty:
        raise DataError("The model has no free coefficient to plot. Add a regressor.")
    axes, path = panels(len(free), ax), path.sort_index()
    for panel, (name, lower, upper) in zip(axes, free.itertuples(), strict=True):
        panel.axvline(bandwidth, color=_GREY, linestyle=":", label="bandwidth of the fit")
        panel.plot(path.index, path.iloc[:, intervals.index.get_loc(name)], marker=".")
        shown = panel.get_ylim()
        low, high = np.where(np.isinf([lower, upper]), shown, [lower, upper])
        panel.axhspan(low, high, alpha=0.15, linewidth=0, label="interval of the fit")
        if np.isinf([lower, upper]).any():  # an endless interval runs off the panel
            panel.set_ylim(min(low, shown[0]), max(high, shown[1]))
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}")
        label(panel, "bandwidth", name, legend=panel is axes[0])
    return returned(axes)
