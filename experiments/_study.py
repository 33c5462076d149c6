"""What all studies share: the command line, runs that are kept on disk, tables and figures.

A study's `main` reads:

    study = Study(command_line(__doc__).parse_args())
    runs = study.solve("hybrid", "g07", jaxal.methods.hgpsal(), seeds=2 if study.quick else 30)
    table("Table 4", ["Problem", "Mean", "Paper"], [["g07", runs.mean, "24.30621"]])

Tables go to standard output as Markdown, and progress to standard error.
"""

import argparse
import hashlib
import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxal


class Cell(NamedTuple):
    """The runs of one method on one problem, along the first axis. Statistics are of the feasible runs."""

    x: np.ndarray
    fun: np.ndarray
    violation: np.ndarray
    feasible: np.ndarray
    status: np.ndarray
    nfev: np.ndarray
    nit: np.ndarray

    def _over_feasible(self, statistic: Callable[[np.ndarray], Any]) -> float:
        return float(statistic(self.fun[self.feasible])) if self.feasible.any() else math.nan

    @property
    def best(self) -> float:
        """The least objective; NaN if no run is feasible, as for the other statistics."""
        return self._over_feasible(np.min)

    @property
    def worst(self) -> float:
        """The greatest objective."""
        return self._over_feasible(np.max)

    @property
    def mean(self) -> float:
        """The mean objective."""
        return self._over_feasible(np.mean)

    @property
    def std(self) -> float:
        """The sample standard deviation; 0 for one run."""
        return self._over_feasible(lambda fun: fun.std(ddof=1) if fun.size > 1 else 0)


def command_line(description: str | None) -> argparse.ArgumentParser:
    """The options of every study, to which one may add its own."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a few short runs, to see that the study works")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help="where runs and figures are kept (default: %(default)s); delete it to start afresh",
    )
    return parser


class Study:
    """A store of runs. Making one turns on float64 and the persistent compilation cache."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.quick: bool = options.quick
        self.output: Path = options.output
        (self.output / "cells").mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_enable_x64", True)
        if not jax.config.jax_compilation_cache_dir:
            jax.config.update("jax_compilation_cache_dir", str(self.output / "compilations"))

    def solve(self, name: str, problem: str, method: jaxal.Method, **settings: Any) -> Cell:
        """The runs of `jaxal.solve` on a problem of the catalogue, from disk if they were made before.

        A stored cell is used only if the name, the problem, every parameter of the method, the `settings`
        and the versions of jaxal and JAX are the same. Studies with one output folder share such cells.
        """
        versions = jaxal.__version__, jax.__version__
        with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
            identity = repr((name, problem, method, sorted(settings.items()), versions))
        label = "".join(letter if letter.isalnum() else "_" for letter in name)
        digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
        path = self.output / "cells" / f"{problem}-{label}-{digest}.npz"
        if not path.exists():
            began = time.perf_counter()
            result = jaxal.solve(jaxal.problems.get(problem), method, progress=False, **settings)
            if np.any(np.asarray(result.runs.status) == jaxal.Status.INTERRUPTED):
                # `solve` answers Ctrl-C with unfinished runs, which must not pass for finished ones later.
                raise KeyboardInterrupt
            _write(path, Cell(*(np.asarray(getattr(result.runs, field)) for field in Cell._fields)))
            print(f"{problem} {name}: {time.perf_counter() - began:.1f} s", file=sys.stderr)
        with np.load(path) as stored:
            return Cell(**stored)

    def save(self, figure: Figure, name: str) -> None:
        """Write a figure to `name`.png in the output folder."""
        path = self.output / f"{name}.png"
        figure.savefig(path, dpi=90, bbox_inches="tight")
        print(f"wrote {path}", file=sys.stderr)


def _write(path: Path, cell: Cell) -> None:
    """Leave a whole file at `path` or none, whenever the process is killed."""
    draft = path.with_suffix(f".{os.getpid()}.part")
    with draft.open("wb") as file:
        np.savez(file, **cell._asdict())
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "-" if math.isnan(value) else f"{value:.7g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], note: str = "") -> None:
    """Print a Markdown table. Floats get seven digits, NaN a dash, and text stays as it is."""
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    print(f"## {title}\n")
    if note:
        print(f"{note}\n")
    for line in lines:
        print("| " + " | ".join(map(_text, line)) + " |")
    print(flush=True)


def beside_optimum(title: str, cells: Mapping[str, Cell], note: str) -> None:
    """Print each problem's statistics beside its best known value, for want of a paper's tables."""
    rows = []
    for problem, runs in cells.items():
        known = jaxal.problems.info(problem).best_fun
        statistics = [runs.best, runs.mean, runs.worst, f"{runs.std:.1e}" if runs.feasible.any() else "-"]
        rows.append([problem, known, *statistics, int(runs.feasible.sum()), round(runs.nfev.mean())])
    header = ["Problem", "Best known", "Best", "Mean", "Worst", "St. dev.", "Feasible", "Evaluations"]
    table(title, header, rows, note)


def errors(problem: str, runs: Cell) -> np.ndarray:
    """(f - f*) / max(1, |f*|) for each run; infinite if it is infeasible."""
    known = jaxal.problems.info(problem).best_fun
    return np.where(runs.feasible, (runs.fun - known) / max(1, abs(known)), np.inf)


def error_figure(groups: Mapping[str, Mapping[str, Cell]]) -> Figure:
    """For each group a row of boxes, one a problem, of its runs' errors on a logarithmic axis."""
    figure = Figure(figsize=(12, 3.2 * len(groups)), layout="constrained")
    for ax, (title, cells) in zip(
        figure.subplots(len(groups), squeeze=False)[:, 0], groups.items(), strict=True
    ):
        jaxal.plot.box_plot(
            {name: np.maximum(errors(name, runs), 1e-10) for name, runs in cells.items()}, ax=ax
        )
        ax.set(title=title, yscale="log", ylabel="relative error, at least 1e-10")
        ax.tick_params(axis="x", labelsize=8)
    return figure
