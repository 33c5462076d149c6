"""Compile `jit(solve)` for an A100 that is not there, and count what one call would do.

    launches   kernels, copies and library calls
    waits      the times that the host must read a loop's or a branch's predicate from the device
    sites      the loops and branches in the compiled code that cause those waits
    memory     the device's memory that the call holds

The counts come from XLA's compiled code and a run of the same program on the CPU. The seconds are a model,
which no GPU has checked. It needs JAX's CUDA plugin on the path, which `make gpu-check` sees to.
"""

import argparse
import functools
import importlib.util
import itertools
import multiprocessing
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

import jaxal
from experiments.gpu import limits
from experiments.gpu.measure import Row, measure
from jaxal._backends.cpu import cores
from jaxal._base.names import unknown

PRECISIONS = ("float32", "float64")
_COLUMNS = "{:8} {:7} {:9} {:>11} {:>9} {:>5} {:>10} {:>10} {:>11} {:>8}"
_HEADER = "problem method precision launches waits sites memory/MB modelled/s evaluations feasible"


def _rows(options: argparse.Namespace) -> Iterator[Row]:
    calls = itertools.product(options.problems, options.methods, options.precisions)
    os.environ["JAX_PLATFORMS"] = "cpu"  # for the workers, even where there is a GPU
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(
            functools.partial(measure, seeds=options.seeds, max_evals=options.max_evals), calls
        )


def _line(row: Row) -> str:
    cost = row.cost
    counts = (f"{count:,}" for count in (cost.launches, cost.waits, cost.sites))
    figures = f"{row.memory / 1e6:,.2f}", f"{cost.seconds:.4f}", f"{row.evaluations:,}", row.feasible
    note = f"  and {cost.uncounted} loops or branches taken to run once" if cost.uncounted else ""
    return _COLUMNS.format(row.problem, row.method, row.precision, *counts, *figures) + note


def _draw(rows: list[Row], path: Path) -> None:
    from experiments._bars import bars

    labels = [f"{row.method}, {row.problem}, {row.precision}" for row in rows]
    series = {name: [getattr(row.cost, name) for row in rows] for name in ("launches", "waits")}
    bars(path, "counts for one call, compiled for an A100", labels, series)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.gpu",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    methods = jaxal.methods.__all__
    parser.add_argument("problems", nargs="*", help="names in the catalogue (default: g07)")
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--precisions", nargs="+", choices=PRECISIONS, default=PRECISIONS)
    parser.add_argument("--seeds", type=int, help="default: 30")
    parser.add_argument("--max-evals", type=int, help="default: 100000")
    parser.add_argument("--workers", type=int, default=min(cores(), 4), help="default: %(default)s processes")
    parser.add_argument("--picture", type=Path, metavar="FILE", help="draw the counts; needs matplotlib")
    parser.add_argument(
        "--limits",
        choices=("check", "record"),
        help=f"solve {limits.PROBLEM}, and fail above the counts in {limits.FILE.name}, or rewrite them",
    )
    options = parser.parse_args()
    if options.limits:
        if options.problems or options.seeds is not None or options.max_evals is not None:
            parser.error("--limits has its own problem, seeds and budget; leave those out")
        options.problems, options.seeds, options.max_evals = [limits.PROBLEM], limits.SEEDS, limits.MAX_EVALS
    for name, default in {"seeds": 30, "max_evals": 100_000, "workers": 1}.items():
        if getattr(options, name) is None:
            setattr(options, name, default)
        elif getattr(options, name) < 1:
            parser.error(f"--{name.replace('_', '-')} must be 1 or more")
    options.problems = options.problems or ["g07"]
    for name in set(options.problems) - set(jaxal.problems.names()):
        parser.error(unknown("problem", name, jaxal.problems.names()))
    if not any(importlib.util.find_spec(f"jax_cuda{major}_plugin") for major in (12, 13)):
        parser.error("JAX's CUDA plugin is not on the path; run `make gpu-check`, which installs it")
    return options


def main() -> None:
    options, rows = _options(), []
    print(f"{options.seeds} seeds of up to {options.max_evals:,} evaluations, JAX {jax.__version__}.")
    print("The seconds are a model of an A100, not a measurement.\n")
    print(_COLUMNS.format(*_HEADER.split()))
    for row in _rows(options):
        print(_line(row), flush=True)
        rows.append(row)
    if options.picture:
        _draw(rows, options.picture)
    if options.limits == "record":
        limits.record(rows)
    elif options.limits and (excesses := list(limits.excesses(rows))):
        sys.exit("\n".join([*excesses, "If that is meant, record the new counts by `make gpu-limits`."]))


if __name__ == "__main__":
    main()
