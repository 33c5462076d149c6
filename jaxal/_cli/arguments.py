"""The command's grammar."""

import argparse
import ast
import os
import re
from collections.abc import Callable
from typing import Any, NoReturn

from jaxal import methods
from jaxal._base.names import unknown
from jaxal._cli import version

_PROBLEM = "a name from `jaxal list`, or your own model.py, model.py:name or model.nl"
_PURPOSE = "Constrained global optimisation in JAX. AMPL and Pyomo call it as `jaxal STUB -AMPL NAME=VALUE`."
_STATUSES = "Exit status: 0 feasible, 1 no feasible point, 2 a mistake in the call, 3 a fault, 130 Ctrl-C."
# AMPL's solvers take a space for the equals sign too. A name that is left without a value gets an empty one.
_AMPL_OPTION = re.compile(r"""([^\s=]+)\s*=?\s*(?:["']?([^\s="']+)["']?(?!\S))?""")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break scripts as soon as a flag is added.
        super().__init__(allow_abbrev=False, epilog=_STATUSES, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def parse(argv: list[str]) -> argparse.Namespace:
    """The options of a call. A mistake is a `ValueError`."""
    if "-AMPL" in argv:
        return _ampl([word for word in argv if word not in ("-AMPL", "--traceback")])
    parser = _Parser(prog="jaxal", description=_PURPOSE)
    parser.add_argument(*version.FLAGS, action="version", version=version.line())
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose)
        added.set_defaults(command=name)
        return added

    _list(command("list", "list the catalogue's problems"))
    _solve(command("solve", "solve one or more problems"))
    _explain(command("explain", "say what solve would do, and why"))
    _compare(command("compare", "run the methods side by side on one problem"))
    _sweep(command("sweep", "run a method over a grid of its parameters"))
    _pareto(command("pareto", "trace the front of a problem with several objectives"))
    _show(command("show", "print a saved result or front"))

    if argv[:1] and argv[0] in ("-h", "--help", "-v", "--version"):
        parser.parse_args(argv[:1])
    if not argv:
        raise ValueError(f"give a command: {', '.join(commands.choices)}; see jaxal --help")
    if argv[0].lower().endswith(".nl"):
        raise ValueError(f"give a command, as in `jaxal solve {argv[0]}`, or add -AMPL to get a .sol file")
    if argv[0] not in commands.choices:
        raise ValueError(unknown("command", argv[0], commands.choices))
    chosen = commands.choices[argv[0]]
    chosen.add_argument("--traceback", action="store_true", help="show where an error arose")
    options, rest = chosen.parse_known_intermixed_args(argv[1:])
    for word in rest:
        if word.startswith("-"):
            flags = [flag for flag in chosen._option_string_actions if flag.startswith("--")]
            raise ValueError(unknown("option", word.partition("=")[0], flags))
    if rest:
        raise ValueError(f"{options.command} does not expect {rest[0]!r}; see jaxal {options.command} --help")
    return options


def _ampl(words: list[str]) -> argparse.Namespace:
    """A call by AMPL's protocol. Its options follow those of `jaxal_options`, and so override them."""
    if not words:
        raise ValueError("give the model's file, as in jaxal model.nl -AMPL")
    stub, *given = words
    settings: dict[str, Any] = {}
    for text in (os.environ.get("jaxal_options", ""), " ".join(given)):  # noqa: SIM112
        for name, value in _AMPL_OPTION.findall(text):
            try:
                settings.update([(name, _seeds(value)) if name == "seeds" else _setting(f"{name}={value}")])
            except argparse.ArgumentTypeError as error:
                raise ValueError(f"option {name}: {error}") from None
    return argparse.Namespace(command="-AMPL", stub=stub, settings=settings)


def _list(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("suite", nargs="?", help="only this suite; fronts has those of several objectives")
    _json(parser, "problem")


def _solve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problems", nargs="+", metavar="PROBLEM", help=_PROBLEM)
    _method(parser)
    _runs(parser)
    _time_limit(parser)
    _json(parser, "problem")
    files = parser.add_argument_group("files", "In each path, {name} stands for the problem's name.")
    files.add_argument(
        "--output", metavar="FILE", help="save the result; its runs as CSV if FILE ends in .csv"
    )
    files.add_argument("--history", action="store_true", help="record how the runs improve, for later plots")
    files.add_argument("--plot", metavar="FILE", help="draw the convergence, and a two-variable landscape")
    files.add_argument("--checkpoint", metavar="FILE", help="keep the runs' state here, and resume from it")


def _explain(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help=_PROBLEM)
    _method(parser)
    _runs(parser)
    _json(parser, "plan")


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help=_PROBLEM)
    parser.add_argument(
        "--methods",
        type=_words,
        default=[name for name in methods.__all__ if name != "local"],
        metavar="A,B",
        help="only these (default: all but local)",
    )
    _settings(parser)
    _runs(parser)
    _time_limit(parser)
    _json(parser, "method")
    parser.add_argument("--output", metavar="FILE", help="write the table as CSV")
    parser.add_argument("--plot", metavar="FILE", help="draw the convergence and a box plot")


def _sweep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help=_PROBLEM)
    parser.add_argument(
        "grid", nargs="+", type=_axis, metavar="NAME=A,B", help="a parameter and its values to try"
    )
    _method(parser)
    _runs(parser)
    _time_limit(parser, "the whole sweep")
    parser.add_argument("--output", metavar="FILE", help="write the table as CSV")
    parser.add_argument("--checkpoint", metavar="FILE", help="keep the runs' state here, and resume from it")


def _pareto(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "problem",
        metavar="PROBLEM",
        help="a name from `jaxal list fronts`, or your model.py or model.py:name",
    )
    add("--points", type=int, default=100, metavar="N", help="the most points (default: 100)")
    add("--key", type=int, metavar="N", help="the seed of the JAX key, for another random stream")
    add("--max-evals", type=float, metavar="N", help="the most evaluations in all")
    _model(add)
    _time_limit(parser)
    _json(parser, "front")
    add("--output", metavar="FILE", help="save the front; as CSV if FILE ends in .csv")
    add("--plot", metavar="FILE", help="draw the front")


def _show(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a file from `jaxal solve --output` or Result.save")
    _json(parser, "result")
    parser.add_argument("--output", metavar="FILE", help="write the runs as CSV")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the convergence, or a box plot if it has no history"
    )


def _method(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method", default="auto", help=f"one of {', '.join(methods.__all__)} (default: auto)"
    )
    _settings(parser)


def _settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        type=_setting,
        default=[],
        metavar="NAME=VALUE",
        help="a parameter of the method, such as population_size=50 or local=None; may be repeated",
    )


def _runs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("runs").add_argument
    add(
        "--seeds",
        type=_seeds,
        metavar="N",
        help="the runs (default: 8, or 1 for local), or seeds such as 3,5",
    )
    add("--max-evals", type=float, metavar="N", help="the most evaluations of each run")
    add("--target", type=float, metavar="VALUE", help="an objective at which a feasible run stops")
    _model(add)


def _model(add: Callable[..., Any]) -> None:
    add("--eq-tol", type=float, metavar="TOL", help="the |eq| that counts as feasible (default: 1e-6)")
    add("--ineq-tol", type=float, metavar="TOL", help="the ineq that counts as feasible (default: 1e-6)")
    add("--args", metavar="NAME", help="the variable of your file that holds the functions' data")
    add("--workers", type=int, metavar="N", help="evaluate a black box in parallel")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on long runs)")


def _time_limit(parser: argparse.ArgumentParser, of: str = "each solve") -> None:
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=f"stop {of} after so long")


def _json(parser: argparse.ArgumentParser, each: str) -> None:
    parser.add_argument("--json", action="store_true", help=f"print a line of JSON for each {each}")


def _words(text: str) -> list[str]:
    if not (words := [word.strip() for word in text.split(",") if word.strip()]):
        raise argparse.ArgumentTypeError("give at least one value")
    return words


def _seeds(text: str) -> int | list[int]:
    try:
        return [int(word) for word in _words(text)] if "," in text else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give a count such as 30 or a list such as 3,5, not {text!r}"
        ) from None


def _axis(text: str) -> tuple[str, list[Any]]:
    name, equals, values = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"write it like population_size=50, not {text!r}")
    return name.strip().replace("-", "_"), [_value(word) for word in _words(values)]


def _setting(text: str) -> tuple[str, Any]:
    name, values = _axis(text)
    if len(values) > 1:
        raise argparse.ArgumentTypeError(f"{name} takes one value; to try several, use jaxal sweep")
    return name, values[0]


def _value(word: str) -> Any:
    if word.capitalize() in ("None", "True", "False"):
        return ast.literal_eval(word.capitalize())
    for kind in (int, float):
        try:
            return kind(word)
        except ValueError:
            continue
    return word
