"""A table's main columns as a picture."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def bars(
    path: Path,
    axis: str,
    labels: Sequence[str],
    series: Mapping[str, Sequence[float]],
    *,
    log: bool = True,
) -> None:
    """Draw a group of bars for each label, write it to `path`, and print the link."""
    figure = Figure(figsize=(8, 1.2 + 0.25 * len(labels) * (len(series) + 1)), layout="constrained")
    ax, height = figure.subplots(), 0.8 / len(series)
    for index, (title, values) in enumerate(series.items()):
        drawn = ax.barh(np.arange(len(labels)) + index * height, values, height, label=title, log=log)
        ax.bar_label(
            drawn, [f"{value:.3g}" if value < 100 else f"{value:,.0f}" for value in values], padding=3
        )
    ax.set_yticks(np.arange(len(labels)) + 0.4 - height / 2, labels)
    ax.invert_yaxis()
    ax.set_xlabel(axis)
    ax.margins(x=0.12)
    if len(series) > 1:
        figure.legend(loc="outside upper center", ncols=len(series), frameon=False)
    figure.savefig(path, dpi=90)
    print(f"![{axis}]({path.name})\n")
