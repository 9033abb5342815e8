"""Matplotlib figures, made without pyplot so that they need no display and leave no global state."""

import io
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._text import printable
from .._types import Array

_AXIS_NAMES = {"nfev": "evaluations", "nit": "iterations", "time": "seconds"}


class Curves(NamedTuple):
    """The numbers of one run's history."""

    fun: Array
    grad_norm: Array
    step: Array
    nfev: Array
    time: Array


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("plots need Matplotlib. Install it with: pip install matplotlib") from error
    figure = Figure(figsize=(width, height), dpi=120, layout="constrained")
    figure._repr_png_ = lambda: _png(figure)  # a notebook shows a bare figure only after pyplot is imported
    return figure


def _png(figure: Any) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()


def literal_legend(axes: Any, lines: Sequence[Any], labels: Sequence[str], **placement: Any) -> None:
    """Matplotlib would read $...$ as mathematics, and drop a label that starts with an underscore."""
    legend = axes.legend(lines, ["label"] * len(lines), fontsize="small", **placement)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text="\n".join(map(printable, str(label).split("\n"))), parse_math=False, usetex=False)


def plot_histories(
    runs: Sequence[Curves], labels: Sequence[str] | None, against: str, file: str | os.PathLike[str] | None
) -> Any:
    against = _checks.one_of("against", against, _AXIS_NAMES)
    if isinstance(labels, str):
        labels = [labels]
    if labels is not None and len(labels) != len(runs):
        raise ValueError(f"labels must have one entry for each of the {len(runs)} runs; got {len(labels)}")

    figure = new_figure(12, 3.8)
    panels = figure.subplots(1, 3, sharex=True)
    lowest = min(run.fun.min() for run in runs)
    for run in runs:
        position = np.arange(len(run.fun)) if against == "nit" else getattr(run, against)
        for panel, values in zip(panels, (run.fun - lowest, run.grad_norm, run.step), strict=True):
            panel.plot(position, np.where(values > 0, values, np.nan), linewidth=0.9, alpha=0.85)
    for panel, title in zip(panels, ("f above the lowest seen", "gradient sup-norm", "step"), strict=True):
        panel.set(title=title, xlabel=_AXIS_NAMES[against])
        if any(np.isfinite(line.get_ydata()).any() for line in panel.lines):
            panel.set_yscale("log")
        panel.grid(alpha=0.3)
    if labels is not None or len(runs) > 1:
        literal_legend(panels[0], panels[0].lines, labels or [f"run {i + 1}" for i in range(len(runs))])
    if file is not None:
        figure.savefig(file)
    return figure
