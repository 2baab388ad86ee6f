"""Draw a picture, fit for a paper: it reads in grey, and its PDF holds its fonts."""

import math
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

from basestation.sweep.picture import FORMATS, Curve, Mark, Panel, Picture, in_words
from testbed.dsp.kernels import Floats
from testbed.runtime.files import replacing

_COLOURS = ("#0072B2", "#E69F00", "#555555", "#D55E00", "#56B4E9", "#009E73", "#CC79A7")
"""After Okabe and Ito, for readers who see colours differently. Dark and light ones take turns."""
_MARKERS = "osD^PX*h"
_LINES = ("-", "--", "-.", (0, (7, 1.5)), (0, (4, 1.2, 1, 1.2, 1, 1.2)))
_LOG_Y_RATIO, _LOG_X_RATIO = 50, 16
"""An axis is logarithmic if its greatest value is so many times its least."""
_MOST_TICKS = 12
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "svg.hashsalt": "sweep",
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # TrueType, since publishers refuse Type 3.
}


def draw(picture: Picture, stem: Path) -> None:
    """Write stem.png, stem.svg and stem.pdf."""
    with mpl.rc_context(_SETTINGS):
        figure = make_figure(picture)
        for form, metadata in FORMATS.items():
            with replacing(stem.with_name(f"{stem.name}.{form}")) as file:
                figure.savefig(file, format=form, dpi=200, metadata=metadata, bbox_inches="tight")


def make_figure(picture: Picture) -> Figure:
    """Up to three panels stand in a row, over one legend."""
    panels, count = picture.panels, len(picture.panels)
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(1.2 + 3.3 * columns, 0.3 + 2.9 * rows), layout="constrained")
    x_scale = _XScale([mark.x for mark in _marks(*panels)])
    for number, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, number + 1)
        scaled_by = _marks(panel) if picture.of_counts else _marks(*panels)
        _draw_panel(axes, panel, x_scale, _log_limits(scaled_by, picture), picture)
        x_scale.apply(axes)
        axes.set(title=_plain(panel.title), xlabel=_plain(picture.x_label))
        if number % columns == 0:
            axes.set_ylabel(_plain(panel.y_label))
        if number and not picture.of_counts:
            axes.sharey(figure.axes[0])
            axes.autoscale_view()
    _add_legend(figure, picture, most_columns=columns + 1)
    figure.suptitle(_plain(_caption(picture, figure)), fontsize=7, color="0.35", wrap=True)
    return figure


class _XScale:
    """Numbers stand at their values, and anything else in a row of named places."""

    def __init__(self, values: list[Any]) -> None:
        self.is_numeric = all(type(value) in (int, float) for value in values)
        distinct = sorted(set(values)) if self.is_numeric else map(in_words, values)
        self._values: list[Any] = list(dict.fromkeys(distinct))

    def places(self, curve: Curve, shift: float) -> Floats:
        """At named places, curves are moved apart by `shift`."""
        if self.is_numeric:
            return np.array([mark.x for mark in curve.marks], float)
        return np.array([self._values.index(in_words(mark.x)) + shift for mark in curve.marks])

    def apply(self, axes: Axes) -> None:
        values = self._values
        if not self.is_numeric:
            axes.set_xticks(range(len(values)), list(map(_plain, values)))
            axes.set_xlim(-0.5, len(values) - 0.5)
            axes.tick_params("x", labelrotation=30 * (sum(map(len, values)) > 45))
        elif self._is_geometric():
            axes.set_xscale("log")
            if len(values) <= _MOST_TICKS:
                axes.set_xticks(values, list(map(in_words, values)))
                axes.set_xticks([], minor=True)
        elif all(float(value).is_integer() for value in values):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))

    def _is_geometric(self) -> bool:
        """Whether the values span a wide range, and are more evenly spaced by their logarithms."""
        values = np.array(self._values, float)
        if len(values) < 3 or not 0 < _LOG_X_RATIO * values[0] <= values[-1]:
            return False
        plain, logarithmic = np.diff(values), np.diff(np.log(values))
        return bool(logarithmic.max() / logarithmic.sum() < plain.max() / plain.sum())


def _marks(*panels: Panel) -> list[Mark]:
    return [mark for panel in panels for curve in panel.curves for mark in curve.marks]


def _log_limits(marks: list[Mark], whole: Picture) -> tuple[float, float] | None:
    """The limits of a logarithmic y axis, or None where a linear one suits the numbers."""
    highs = [mark.high for mark in marks if mark.high]
    if whole.of_counts:
        theories = [mark.theory for mark in marks if mark.theory]
        is_constant = len(set(theories)) == 1  # Then it is the false ACKs' setting, and is shown.
        return min([min(highs) / 10, *[each / 3 for each in theories if is_constant]]), 1.4
    means = [mark.mean for mark in marks if mark.mean]
    if not means or min(means) < 0 or whole.scale == "linear":
        return None
    if _LOG_Y_RATIO * min(means) > max(means) and whole.scale != "log":
        return None
    # A low end may be all but 0, and is then cut off.
    least = max(min([*means, *(mark.low for mark in marks if mark.low)]), min(means) / 5)
    return least / 2, 2 * max(*means, *highs, *(mark.theory or 0 for mark in marks))


def _draw_panel(
    axes: Axes, panel: Panel, x_scale: _XScale, limits: tuple[float, float] | None, whole: Picture
) -> None:
    if limits:
        axes.set(yscale="log", ylim=limits)
    theories: dict[bytes, Line2D] = {}
    for number, unsorted in enumerate(panel.curves):
        is_numeric = x_scale.is_numeric
        marks = sorted(unsorted.marks, key=lambda m: m.x) if is_numeric else unsorted.marks
        curve, count = unsorted._replace(marks=marks), len(panel.curves)
        x = x_scale.places(curve, 0.5 * (number - (count - 1) / 2) / count)
        look: Any = _look(curve) | ({} if is_numeric else {"linestyle": "none"})
        mean, low, high, theory = np.array([mark[1:5] for mark in marks], float).T
        unseen = (mean == 0) & bool(limits)
        shown = np.where(unseen, np.nan, mean)
        axes.errorbar(
            x,
            shown,
            abs(np.array([low, high]) - shown),
            capsize=5 if curve.is_beside else 2,
            elinewidth=0.8,
            **look,
        )
        if limits:
            at = high if whole.of_counts else np.full(len(x), 1.25 * limits[0])
            axes.plot(x[unseen], at[unseen], "v", color=look["color"], fillstyle="none")
            axes.vlines(x[unseen], at[unseen], high[unseen], look["color"], ":", linewidth=0.6)
        for mark, place in zip(marks, x, strict=True):
            if mark.lacks_trials:
                _flag(axes, place, None if limits and not mark.mean else mark.mean, look["color"])
        if not curve.is_beside and (known := np.isfinite(theory)).any():
            points = np.array([x[known], theory[known]])
            if points.tobytes() in theories:  # Black is one that curves share.
                theories[points.tobytes()].set_color("black")
                continue
            colour = look["color"] if whole.of_counts else "black"
            form = ":" if is_numeric and known.sum() > 1 else "_"
            (theories[points.tobytes()],) = axes.plot(
                *points, form, color=colour, linewidth=1.4, markersize=12, zorder=3
            )
    if not limits and any(abs(mark.mean or 0) >= 1e4 for mark in _marks(panel)):
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)


def _flag(axes: Axes, x: float, y: float | None, colour: str) -> None:
    """A point that has no mean to draw is flagged at the foot of the axes."""
    axes.update_datalim([(x, 1)], updatey=False)
    place: Any = ("data", "axes fraction") if y is None else "data"
    axes.annotate("*", (x, y or 0), (2, 1), place, "offset points", color=colour, fontsize=11)


def _look(curve: Curve) -> dict[str, Any]:
    """Each style has a marker and a line of its own, as well as a colour."""
    look: dict[str, Any] = {
        "color": _COLOURS[curve.style % len(_COLOURS)],
        "marker": _MARKERS[curve.style % len(_MARKERS)],
    }
    if curve.is_beside:
        return look | {"linestyle": "none", "markersize": 8, "fillstyle": "none"}
    return look | {
        "linestyle": _LINES[curve.style % len(_LINES)],
        "markersize": 4,
        "linewidth": 1.2,
    }


def _add_legend(figure: Figure, picture: Picture, most_columns: int) -> None:
    curves = [curve for panel in picture.panels for curve in panel.curves]
    handles = {curve.label or "measured": Line2D([], [], **_look(curve)) for curve in curves}
    if any(mark.theory is not None for mark in _marks(*picture.panels)):
        handles[picture.theory_label] = Line2D([], [], color="black", linestyle=":", linewidth=1.4)
    if list(handles) != ["measured"]:
        labels = list(map(_plain, handles))
        figure.legend(
            handles.values(),
            labels,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),  # Under the figure, which grows to hold it as it is saved.
            ncols=most_columns * (2 if max(map(len, labels)) < 12 else 1),
            frameon=False,
            handlelength=3,
        )


def _caption(picture: Picture, figure: Figure) -> str:
    marks, sentences = _marks(*picture.panels), [picture.caption]
    is_log = figure.axes[0].get_yscale() == "log"
    if is_log and not picture.of_counts and any(mark.mean == 0 for mark in marks):
        sentences.append(
            "A hollow triangle is 0 at every seed. The dots above it are its interval."
        )
    if any(mark.lacks_trials for mark in marks):
        sentences.append("* Some trials there failed, or gave no number.")
    return "\n".join(sentences) if picture.caption else ""


def _plain(text: str) -> str:
    """Matplotlib would read users' text between dollar signs as a formula."""
    return text.replace("$", r"\$")
