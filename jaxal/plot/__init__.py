"""Pictures of results. They need matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the Axes.
"""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxal._base.names import unknown
from jaxal._base.text import number, printable
from jaxal._problem.problem import Problem
from jaxal._result.front import Front
from jaxal._result.result import Result
from jaxal.plot import _grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["box_plot", "convergence", "front", "landscape", "performance_profile"]

_DASHES = ("-", "--", "-.", ":")  # curves often coincide, and colour alone would hide all but one


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    optimum: float | None = None,
    quantity: Literal["fun", "violation"] = "fun",
    ax: Axes | None = None,
) -> Axes:
    """The runs' best point against evaluations: the median, with bands for the middle half and for all runs.

    A run with no feasible point yet counts as worse than any other, so the median of the objective
    begins when half of the runs are feasible.

    Args:
        results: Results solved with `history=True`. Without names they go by their methods.
        optimum: Show the objective's gap to this value, on a logarithmic scale.
        quantity: "fun" for the objective, "violation" for the largest violation.
    """
    if quantity not in ("fun", "violation"):
        raise ValueError(unknown("quantity", quantity, ("fun", "violation")))
    if isinstance(results, Result):
        results = [results]
    named = (
        list(results.items()) if isinstance(results, Mapping) else [(r._labels.method, r) for r in results]
    )
    curves = [_quantiles(result, quantity, optimum) for _, result in _some(named, "results")]
    ax, legend = _axes(ax), []
    ax.set(xscale="log", xlabel="evaluations", ylabel="best feasible objective")
    if quantity == "violation" or optimum is not None:
        ax.set_ylabel("violation" if quantity == "violation" else f"gap to {optimum:.10g}")
        floor = 1e-8 * (max(1, abs(optimum or 0)) if quantity == "fun" else 1)
        # Linear below the floor, since a gap may be 0, or negative within the tolerances.
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(floor)))
    for (name, _), (nfev, rows) in zip(named, curves, strict=True):
        known = np.isfinite(rows)
        ax.update_datalim(np.column_stack([np.broadcast_to(nfev, rows.shape)[known], rows[known]]))
        (line,) = ax.plot(nfev, rows[2], drawstyle="steps-post")
        legend.append((line, name if known.any() else f"{name} (no feasible run)"))
    ax.autoscale_view()
    limits = ax.get_ylim()
    for (line, _), (nfev, rows) in zip(legend, curves, strict=True):
        edges = np.clip(rows, min(limits), max(limits))
        for k, alpha in ((0, 0.12), (1, 0.25)):
            ax.fill_between(
                nfev, edges[k], edges[-1 - k], step="post", color=line.get_color(), alpha=alpha, linewidth=0
            )
    ax.set_ylim(limits, auto=None)
    ax.grid(alpha=0.25)
    _legend(ax, legend)
    return ax


def _quantiles(result: Result, quantity: str, optimum: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The evaluation counts, and at each the best run, the three quartiles and the worst run."""
    result._require_one("convergence")
    if result.history is None:
        raise ValueError("convergence needs a result with a history; pass history=True to solve")
    nfev, fun, violation = (np.asarray(column, float) for column in result.history)
    values, sign = violation, 1
    if quantity == "fun":
        sign = -1 if result._labels.maximize else 1
        tolerance = max(float(result._limits.eq_tol), float(result._limits.ineq_tol))
        feasible = (violation <= tolerance) & np.asarray(result.runs.feasible)[:, None]
        values = np.where(feasible, sign * fun, np.inf)
        # Under two tolerances the violation alone cannot tell, but a feasible best never worsens.
        values = np.where(values < np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1], np.inf, values)
        if optimum is not None:
            values, sign = values - sign * optimum, 1
    begin = np.argmax(np.isfinite(violation).any(axis=0))
    span = slice(begin, np.searchsorted(nfev, np.max(np.asarray(result.runs.nfev))) + 1)
    # No interpolation, which would turn an infinity into NaN.
    return nfev[span], sign * np.quantile(
        values[:, span], np.linspace(0, 1, 5), axis=0, method="inverted_cdf"
    )


def box_plot(results: Mapping[str, Result | ArrayLike], *, ax: Axes | None = None) -> Axes:
    """A box for each name, with a dot for each run, and the count of feasible runs under it.

    Args:
        results: For each name a result, whose feasible runs' objectives are shown, or an array with a
            value for each run, NaN or infinite for one that failed.
    """
    samples, labels = [], []
    for name, result in _some(list(results.items()), "results"):
        if isinstance(result, Result):
            result._require_one("box_plot")
            result = np.where(result.runs.feasible, result.runs.fun, np.nan)
        values = np.ravel(np.asarray(result, float))
        samples.append(values[np.isfinite(values)])
        labels.append(f"{_literal(name)}\n{samples[-1].size}/{values.size}")
    ax = _axes(ax)
    ax.boxplot(samples, showfliers=False, widths=0.5, medianprops={"color": "black", "linewidth": 1.5})
    for place, sample in enumerate(samples, start=1):
        ax.plot(place + np.linspace(-0.18, 0.18, sample.size + 2)[1:-1], sample, ".", alpha=0.6)
    ax.set_xticks(range(1, len(labels) + 1), labels)
    ax.set(xlabel="feasible runs", ylabel="objective")
    ax.grid(axis="y", alpha=0.25)
    return ax


def performance_profile(
    costs: Mapping[str, ArrayLike], *, max_ratio: float | None = None, ax: Axes | None = None
) -> Axes:
    """For each solver, the share of problems that it solves within a factor of the least cost (Dolan, Moré).

    Args:
        costs: For each solver a cost for each problem, in one order: infinite or NaN for a failure.
            Where the least cost is 0, only the solvers that have it count.
        max_ratio: The right end of the axis. By default just beyond the largest finite ratio.
    """
    rows = [np.ravel(np.asarray(row, float)) for _, row in _some(list(costs.items()), "costs")]
    if len({row.size for row in rows}) > 1 or not rows[0].size:
        sizes = {name: row.size for name, row in zip(costs, rows, strict=True)}
        raise ValueError(f"costs must hold one value a problem for every solver, but has the lengths {sizes}")
    table = np.where(np.isnan(rows), np.inf, rows)
    if (table < 0).any():
        raise ValueError("costs holds a negative value; ratios need costs of 0 or more, so shift them")
    if max_ratio is not None and not max_ratio > 1:
        raise ValueError(f"max_ratio must be above 1, not {max_ratio}")
    least = table.min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where((table == least) & (least < np.inf), 1, table / least)
    end = max_ratio or max(2, ratios[np.isfinite(ratios)].max(initial=1) ** 1.08)
    ax, legend = _axes(ax), []
    for k, (name, row) in enumerate(zip(costs, ratios, strict=True)):
        steps = np.unique([1, *row[row <= end], end])
        share = np.mean(row[None, :] <= steps[:, None], axis=1)
        legend.append((ax.plot(steps, share, drawstyle="steps-post", linestyle=_DASHES[k % 4])[0], name))
    ax.set_xscale("log", base=2 if end <= 512 else 10)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(-0.02, 1.02), xlabel="factor of the least cost", ylabel="share of problems")
    ax.grid(alpha=0.25)
    _legend(ax, legend)
    return ax


def front(front: Front, *, ax: Axes | None = None) -> Axes:
    """The points of a front: in the plane for two objectives, in space for three, and else as lines.

    Each line crosses an axis for each objective, on which the best value is at the bottom. For three
    objectives `ax` must have `projection="3d"`, or it gets such lines too.
    """
    if not isinstance(front, Front):
        raise TypeError(f"front must be what jaxal.pareto returns, not {type(front).__name__}")
    labels, values = front._labels, np.array(list(front.objectives.values()), float)
    names = [
        _literal(name) + " (maximised)" * is_maximised
        for name, is_maximised in zip(labels.objectives, labels.maximize, strict=True)
    ]
    axes: Any = _axes(ax, **({"projection": "3d"} if len(names) == 3 else {}))
    if len(names) == 2:
        axes.plot(*values, "o", markersize=3.5)  # no line, which would bridge the gaps
        axes.set(xlabel=names[0], ylabel=names[1])
        axes.grid(alpha=0.25)
    elif len(names) == 3 and axes.name == "3d":
        axes.scatter(*values, c=values[2], s=14, depthshade=False)
        axes.set(xlabel=names[0], ylabel=names[1], zlabel=names[2])
        # Along the line from worse to better no part of a front hides another.
        u, v, w = (-1 if is_maximised else 1 for is_maximised in labels.maximize)
        axes.view_init(elev=25, azim=np.degrees(np.arctan2(v * w, u * w)))
        axes.locator_params(nbins=4)
        axes.set_box_aspect(None, zoom=0.88)
    else:
        _draw_parallel(axes, names, values, np.array(labels.maximize))
    if not front.feasible:
        axes.set_title("not feasible")
    return axes


def _draw_parallel(ax: Axes, names: list[str], values: np.ndarray, is_maximised: np.ndarray) -> None:
    low, high = values.min(axis=1), values.max(axis=1)
    best, worst = np.where(is_maximised, high, low), np.where(is_maximised, low, high)
    heights = (values - best[:, None]) / np.where(best == worst, 1, worst - best)[:, None]
    colours = _matplotlib("cm").viridis
    for line in heights.T:
        ax.plot(line, color=colours(line[0]), alpha=0.6, linewidth=0.9)
    for place, ends in enumerate(zip(best, worst, strict=True)):
        ax.plot([place, place], [0, 1], color="black", linewidth=0.8)
        for end, height in zip(ends, (-0.04, 1.04), strict=True):
            ax.text(place, height, number(end, 4), ha="center", va="center", fontsize="small")
    ax.set_xticks(range(len(names)), names)
    ax.set_yticks([0, 1], ["best", "worst"])
    ax.set(xlim=(-0.3, len(names) - 0.7), ylim=(-0.09, 1.09))


def landscape(
    problem: Problem,
    result: Result | None = None,
    args: Any = None,
    *,
    resolution: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The objective and the feasible region of a problem with two free variables, and the runs' answers.

    Args:
        args: The data that `solve` was given.
        resolution: Points along each axis: 400, or 50 for a black box, which is called at each of them.
    """
    if result is not None:
        result._require_one("landscape")
        if result._labels.variables != problem._functions.layout.names:
            raise ValueError("result has other variables than problem; give a result of this problem")
    _matplotlib("axes")  # before a black box is called thousands of times
    best = None if result is None else result._flat(result.x)
    free, (u, v), values = _grid.values_on_plane(problem, args, resolution, best)
    ax = _axes(ax)
    _draw_objective(ax, u, v, values.fun, problem.maximize)
    legend = _draw_constraints(ax, u, v, values.ineq, values.eq)
    if result is not None:
        points, feasible = result._flat(result.runs.x)[:, free], np.asarray(result.runs.feasible)
        for rows, name, style in (
            (points[feasible], "feasible runs", {"marker": "o", "markerfacecolor": "white"}),
            (points[~feasible], "infeasible runs", {"marker": "X", "markerfacecolor": "tab:red"}),
            (
                result._flat(result.x)[None, free],
                "best",
                {"marker": "*", "markerfacecolor": "gold", "ms": 14},
            ),
        ):
            if rows.size:
                (marks,) = ax.plot(*rows.T, linestyle="", color="black", clip_on=False, zorder=5, **style)
                legend.append((marks, name))
    first, second = (_literal(problem._functions.layout.names[i]) for i in free)
    ax.set(xlim=u[[0, -1]], ylim=v[[0, -1]], xlabel=first, ylabel=second)
    if legend:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.01), "ncols": 3 if len(legend) > 4 else 4}
        _legend(ax, legend, frameon=False, fontsize="small", **place)
    return ax


def _draw_objective(ax: Axes, u: np.ndarray, v: np.ndarray, fun: np.ndarray, maximize: bool) -> None:
    from matplotlib.colors import BoundaryNorm

    finite = fun[np.isfinite(fun)]
    # Bands of equal area, since a few huge values would leave equal steps with one colour.
    levels = np.unique(np.quantile(finite, np.linspace(0, 1, 21))) if finite.size else finite
    if levels.size > 1:
        colours, scale = "viridis_r" if maximize else "viridis", BoundaryNorm(levels, 256)
        bands = ax.contourf(u, v, np.ma.masked_invalid(fun), levels, cmap=colours, norm=scale)
        ax.figure.colorbar(bands, ax=ax, label="objective", format="{x:.4g}")


def _draw_constraints(
    ax: Axes, u: np.ndarray, v: np.ndarray, ineq: np.ndarray, eq: np.ndarray
) -> list[tuple[Any, str]]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    legend: list[tuple[Any, str]] = []
    worst = np.ma.masked_invalid(ineq.max(axis=-1, initial=-np.inf))
    if (worst > 0).any():
        ax.contourf(u, v, worst, [0, np.inf], colors="white", alpha=0.7, hatches=["//"]).set_edgecolor("0.5")
        legend.append((Patch(facecolor="0.95", edgecolor="0.5", hatch="//"), "infeasible"))
    # Each inequality's own edge leads the eye to a feasible region that is too thin to see.
    for surfaces, colour, width in (
        (ineq, "0.3", 0.6),
        (worst[..., None], "black", 1.5),
        (eq, "tab:red", 1.5),
    ):
        for surface in np.ma.masked_invalid(surfaces).transpose(2, 0, 1):
            if (surface <= 0).any() and (surface > 0).any():
                ax.contour(u, v, surface, [0], colors=colour, linewidths=width)
    if eq.size:
        legend.append((Line2D([], [], color="tab:red"), "equalities"))
    return legend


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib; run pip install matplotlib, or install jaxal with its plot extra"
        ) from error


def _axes(ax: Axes | None, **options: Any) -> Axes:
    return _matplotlib("pyplot").subplots(layout="constrained", subplot_kw=options)[1] if ax is None else ax


def _some(named: list[tuple[str, Any]], argument: str) -> list[tuple[str, Any]]:
    if not named:
        raise ValueError(f"{argument} is empty; give at least one")
    return named


def _literal(name: object) -> str:
    """A name that matplotlib will not read as a formula."""
    return printable(str(name)).replace("$", r"\$")


def _legend(ax: Axes, entries: list[tuple[Any, str]], **options: Any) -> None:
    """Label the artists themselves, so that the legend of a later call on these Axes keeps them."""
    for artist, name in entries:
        artist.set_label(_literal(name))
    earlier = [artist for artist in ax.get_legend_handles_labels()[0] if artist not in dict(entries)]
    handles = earlier + [artist for artist, _ in entries]
    ax.legend(handles, [str(artist.get_label()) for artist in handles], **options)
