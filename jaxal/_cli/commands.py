"""What each command does. Each prints through `say`, and returns its exit status."""

import argparse
import dataclasses
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxal import _explain, _pareto, _sweep, plot, problems
from jaxal._base.text import number, table
from jaxal._cli import json_lines, outputs, problem_source, timed_solve
from jaxal._cli.timed_solve import Trial
from jaxal._result import csv_file, storage
from jaxal._result.front import Front
from jaxal._result.result import Result
from jaxal._run.status import Status
from jaxal.plot import _grid

Say = Callable[[str], None]

INTERRUPTED = 130


def list_problems(options: argparse.Namespace, say: Say) -> int:
    """`jaxal list`."""
    records = [_catalogue_record(name) for name in problems.names(options.suite)]
    if options.json:
        say("\n".join(map(json_lines.line, records)))
        return 0
    columns = ("name", "suite", "variables", "discrete", "ineq", "eq")
    rows = [
        {key: str(each[key]) for key in columns} | {"known": number(each["best_fun"])} for each in records
    ]
    say(table(rows, left=("name", "suite")))
    return 0


def _catalogue_record(name: str) -> dict[str, Any]:
    problem = problems.get(name)
    values = jax.eval_shape(problem.evaluate, problem.lower)
    return dataclasses.asdict(problems.info(name)) | {
        "variables": problem.lower.size,
        "discrete": np.sum(problem.integer | (problem.step > 0)),
        "ineq": values.ineq.size,
        "eq": values.eq.size,
    }


def solve(options: argparse.Namespace, say: Say) -> int:
    """`jaxal solve`."""
    method = timed_solve.method_of(options.method, options)
    sources = [problem_source.find(word, options.args) for word in options.problems]
    paths = [_paths(options, source.name) for source in sources]
    outputs.check(
        (pair for each in paths for pair in each.items()),
        (problem_source.file_of(word)[0] for word in options.problems),
    )

    unwritten: list[OSError] = []

    def trials() -> Iterable[Trial]:
        for source, path in zip(sources, paths, strict=True):
            more = {"checkpoint": path["--checkpoint"]} if "--checkpoint" in path else {}
            trial = timed_solve.run(
                source, method, options, history=options.history or "--plot" in path, **more
            )
            if output := path.get("--output"):
                try:
                    (trial.result.to_csv if output.suffix.lower() == ".csv" else trial.result.save)(output)
                except OSError as error:  # told once all the answers are printed
                    unwritten.append(error)
            yield trial

    done = _tell(trials(), options, say)
    if unwritten:
        raise OSError("; ".join(f"{error.filename}: {error.strerror}" for error in unwritten))
    for trial, path in zip(done, paths, strict=False):
        if picture := path.get("--plot"):
            problem, panels = trial.source.problem, [_convergence([trial.result], trial.known)]
            if problem.traceable and _grid.free_variables(problem).size == 2:
                panels.append(partial(plot.landscape, problem, trial.result, trial.source.args))
            outputs.draw(picture, trial.source.name, panels)
    return _status([trial.result for trial in done], all)


def explain(options: argparse.Namespace, say: Say) -> int:
    """`jaxal explain`."""
    method, (source, _) = timed_solve.method_of(options.method, options), _one_problem(options)
    plan = _explain.explain(source.problem, method, args=source.args, **timed_solve.keywords(options))
    say(
        json_lines.line({name: each._asdict() for name, each in vars(plan).items()})
        if options.json
        else str(plan)
    )
    return 0


def compare(options: argparse.Namespace, say: Say) -> int:
    """`jaxal compare`."""
    methods = [timed_solve.method_of(name, options) for name in dict.fromkeys(options.methods)]
    source, path = _one_problem(options)
    done = _tell(
        (timed_solve.run(source, m, options, history="--plot" in path) for m in methods), options, say
    )
    results = {trial.result._labels.method: trial.result for trial in done}
    if output := path.get("--output"):
        rows = [
            {"problem": source.name, "method": name} | trial.result.summary()._asdict() | trial.facts
            for name, trial in zip(results, done, strict=True)
        ]
        csv_file.write(output, list(rows[0]), [list(row.values()) for row in rows])
    if picture := path.get("--plot"):
        curves = _convergence(list(results.values()), done[0].known)
        outputs.draw(picture, source.name, [curves, partial(plot.box_plot, results)])
    return _status(list(results.values()), any)


def sweep(options: argparse.Namespace, say: Say) -> int:
    """`jaxal sweep`."""
    method, grid = timed_solve.method_of(options.method, options), dict(options.grid)
    if len(grid) < len(options.grid):
        raise ValueError(
            "a parameter is named twice; give all its values at once, as in population_size=20,50"
        )
    source, path = _one_problem(options)
    given = timed_solve.keywords(options) | {"args": source.args, "checkpoint": path.get("--checkpoint")}
    swept = _sweep.sweep(source.problem, method, grid, **given)
    say(str(swept))
    if output := path.get("--output"):
        swept.to_csv(output)
    return _status(list(swept.results), any)


def pareto(options: argparse.Namespace, say: Say) -> int:
    """`jaxal pareto`."""
    source, path = _one_problem(options)
    key = None if options.key is None else jax.random.key(options.key)
    front = _pareto.pareto(
        source.problem, options.points, key=key, args=source.args, **timed_solve.keywords(options)
    )
    front = dataclasses.replace(front, _labels=front._labels._replace(problem=source.name))
    _tell_front(front, source.name, path, options, say)
    return INTERRUPTED if front.status == Status.INTERRUPTED else 0 if front.feasible else 1


def _tell_front(
    front: Front, title: str, path: dict[str, Path], options: argparse.Namespace, say: Say
) -> None:
    say(json_lines.line(json_lines.front_record(front)) if options.json else str(front))
    if output := path.get("--output"):
        is_table = options.command == "show" or output.suffix.lower() == ".csv"
        (front.to_csv if is_table else front.save)(output)
    if picture := path.get("--plot"):
        projection = "3d" if len(front.objectives) == 3 else None
        outputs.draw(picture, title, [partial(plot.front, front)], projection=projection)


def show(options: argparse.Namespace, say: Say) -> int:
    """`jaxal show`."""
    file = Path(options.file)
    result, path = storage.load(file), _paths(options, file.stem)
    outputs.check(path.items(), [file])
    if isinstance(result, Front):
        _tell_front(result, result._labels.problem or file.stem, path, options, say)
        return 0 if result.feasible else 1
    if "--plot" in path:
        result._require_one("--plot")
    results = [json_lines.pick(result, index) for index in np.ndindex(result.fun.shape)]
    if options.json:
        say("\n".join(json_lines.line(json_lines.record(each)) for each in results))
    else:
        say("\n\n\n".join(map(str, results)))
    if output := path.get("--output"):
        result.to_csv(output)
    if picture := path.get("--plot"):
        box = partial(plot.box_plot, {result._labels.method: result})
        panel = box if result.history is None else _convergence([result], None)
        outputs.draw(picture, result._labels.problem or file.stem, [panel])
    return 0 if np.all(result.feasible) else 1


def _paths(options: argparse.Namespace, name: str) -> dict[str, Path]:
    """The path of each flag that names a file to write."""
    given = {flag: getattr(options, flag[2:], None) for flag in ("--output", "--plot", "--checkpoint")}
    return {
        flag: outputs.destination(pattern, name) for flag, pattern in given.items() if pattern is not None
    }


def _one_problem(options: argparse.Namespace) -> tuple[problem_source.Source, dict[str, Path]]:
    source = problem_source.find(options.problem, options.args)
    path = _paths(options, source.name)
    outputs.check(path.items(), [problem_source.file_of(options.problem)[0]])
    return source, path


def _tell(trials: Iterable[Trial], options: argparse.Namespace, say: Say) -> list[Trial]:
    """Run trials until Ctrl-C, and print those that finish even if a later one fails."""
    done = []
    try:
        for trial in trials:
            done.append(trial)
            if options.json:
                say(trial.json())
            if _interrupted(trial.result):
                break
    finally:
        if done and not options.json:
            say(timed_solve.report(done))
    return done


def _convergence(results: list[Result], known: float | None) -> Callable[..., Any]:
    if any(result.feasible for result in results):
        return partial(plot.convergence, results, optimum=known)
    return partial(plot.convergence, results, quantity="violation")


def _interrupted(result: Result) -> bool:
    return bool(np.any(np.asarray(result.runs.status) == Status.INTERRUPTED))


def _status(results: list[Result], enough: Callable[[Iterable[Any]], bool]) -> int:
    if any(map(_interrupted, results)):
        return INTERRUPTED
    return 0 if enough(result.feasible for result in results) else 1


BY_NAME = {
    "list": list_problems,
    "solve": solve,
    "explain": explain,
    "compare": compare,
    "sweep": sweep,
    "pareto": pareto,
    "show": show,
}
