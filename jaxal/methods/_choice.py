"""Every choice that is made for a call, with its reason, and every threshold that decides one.

`choose` is a pure function of the method, the facts of the problem and the platform. It compiles nothing.
Only the recipes "auto", "local" and "ied" leave anything open, and never what the user has given.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxal._base.caches import recent
from jaxal._base.fields import given
from jaxal._base.kernels import equations
from jaxal._base.pytree import namespace
from jaxal._derivatives.jacobians import choose_mode
from jaxal._problem import analysis, switches, units
from jaxal._problem.kinks import convex_kinks, is_smooth
from jaxal._problem.model import Model
from jaxal._problem.space import Space
from jaxal._run.local import Local
from jaxal._run.method import Method
from jaxal._run.moves import Moves
from jaxal._run.state import Outline
from jaxal.local import SQP, HookeJeeves, InteriorPoint, NelderMead, Optax
from jaxal.local._integers.cutting import BranchAndCut
from jaxal.local._integers.cutting.schema import schema
from jaxal.local._interior.structure import SMALL, Structure, structure
from jaxal.local._newton import WideNewton
from jaxal.local._newton.kinks import widened
from jaxal.local._walking import MOST_VARIABLES as MOST_IN_SIMPLEX
from jaxal.methods import _costs
from jaxal.methods._auto import MAX_DENSE, Auto, auto
from jaxal.methods._explanation import Decision, Explanation
from jaxal.methods._ied import Ied
from jaxal.methods._local import SingleSearch, local
from jaxal.methods._recipe import Recipe
from jaxal.methods._rugged import detour
from jaxal.outer import Safeguarded, Scaled
from jaxal.outer._single import SingleRound
from jaxal.population import DifferentialEvolution, Genetic

_MOST_OPENED = 50  # variables of a black box: the arithmetic of its opening grows as n³ for each constraint
_MOST_SOLVING_WORK = 3e9  # about a second for one Newton system: beyond it, gradients alone get further
_MOST_PROBING_WORK = 1e8  # operations, and numbers in memory, to evaluate the model once for each variable
_FEWEST_ALIKE = 5  # variables: fewer have so few orders that evolution tries them all
_STEP_WORK = 1e9  # about a second: the most for a probe or a descent by moves, neither of which can pause
_DESCENT_EVALS = 128, 50_000  # the least that a descent is allowed however costly the model, and the most
_FEWEST_KINKS = 2  # SQP copes with one, and a second search takes seconds to compile
# The defaults above `max_dense`, where a search takes a hundred times as long and evolution finds little.
_LARGE_DEFAULTS = {"max_generations": 20, "extra_patience": 2.0, "infeasible_patience": 15}
# Half the usual, as a tree that comes upon the best point has tried many others. On 15 small MINLPLib
# instances 4 missed in one run of 640, and with 16 some spent their whole budget.
_TREES_AGREEMENT = 8
# A dive's evaluations grow with the square of the variables. On MINLPLib the default budget paid for enough
# of them up to 34 variables, and from 39 on most runs missed an answer that trees find.
_MOST_DIVING = 35
# A round holds twice as many dives as it counts, and 100 generations would launch more kernels than they do.
_DIVING_DEFAULTS = {"max_generations": 20, "extra_patience": 4.0}
_FEW_BACKTRACKS = 10  # of an interior-point search beside branch and cut, whose nodes cost far less
# Fresh starts try every scale down to 1, and a local search gets some decades further. Positive bounds so far
# apart hold scales that only logarithms find, if they end so far below 1, or begin at so minute a number.
# Beside constraints a minute bound mostly means "above 0", and logarithms cost many times the evaluations.
_LOG_RATIO, _LOG_UPPER, _LOG_LOWER = 1e6, 0.1, 1e-8
_MOST_LOGARITHMS = 50  # variables: a larger problem is seldom a fit, and may be convex as it stands
# A black box's opening also samples such a variable evenly, so it risks less by taking its logarithm.
_OPENING_LOG_RATIO = 1e4


class Facts(NamedTuple):
    """What is known of a call's problem before it runs."""

    model: Model
    space: Space
    log: np.ndarray  # the mask of the variables that the user wants searched by their logarithm
    has_x0: bool
    has_multipliers: bool
    has_seeds: bool


class Platform(NamedTuple):
    """Where the runs go."""

    is_accelerator: bool  # whether they go in step, as one `vmap` on devices
    decision: Decision
    hosts: int = 1  # the processes that each make some of the runs
    load: _costs.Load | None = None  # if the host's cores could take the call instead


CPU = Platform(False, Decision("the CPU", "each run goes alone, and waits for no other"))
HOST = Platform(False, Decision("the host", "JAX cannot trace a black box"))


class Choice(NamedTuple):
    """What a call will do.

    Attributes:
        method: With the parts and the settings that run.
        finisher: A second kind of search, for a best point that the first could not verify.
        detour: The method for a run that finds the landscape rugged, in a call from Python.
        starts_far: Whether random starts go beyond the window where a bound is missing.
        implies_bounds: Whether they go by the bounds that linear constraints imply, and not just very far.
        finds_units: Whether the model is probed for the sizes of the variables that lack a bound.
        finds_switches: Whether it is probed for jumps at a bound or at 0.
        log: The variables that are searched by their logarithm.
        opens: Whether the runs of a black box begin with its opening search.
        opening_log: The variables that the opening searches by their logarithm.
        is_shared: Whether the runs share their evidence, and stop together.
        summary: The explanation in one line, for the report.
        warning: Of settings that the user gave and that do not apply; mostly empty.
        prefers_cores: Whether the runs leave an accelerator for the host's cores.
    """

    method: Method
    finisher: Local | None
    detour: Method | None
    outline: Outline
    starts_far: bool
    implies_bounds: bool
    finds_units: bool
    finds_switches: bool
    log: tuple[int, ...]
    opens: bool
    opening_log: tuple[int, ...]
    is_shared: bool
    explanation: Explanation
    summary: str
    warning: str
    prefers_cores: bool = False


def choose(asked: Method, facts: Facts, platform: Platform) -> Choice:
    """The plan for the method that the user `asked` for."""
    if platform.load is not None:
        return _faster(asked, facts, platform, platform.load)
    model = facts.model
    method, why_search = _search(asked, facts)
    if isinstance(method, Auto) and platform.is_accelerator:
        method, why_search = _in_step(method, facts, why_search)
    search = method.local
    method, branching = _branching(asked, method, facts)
    if isinstance(method, Recipe):  # equal parts share a compilation, however they were chosen
        method = dataclasses.replace(method, _keeps_local=False)

    polishes, is_single = isinstance(method, Auto | SingleSearch), isinstance(method, SingleSearch)
    opens, opening = _opening(asked, facts, has_x0_first=polishes)
    starts_far, implies_bounds, bounds = _bounds(method, facts)
    log, opening_log, logarithms = _logarithms(method, facts, opens=opens)
    finisher, finishing = _finisher(method, search, model)
    checks, check = _check(method, model, polishes=polishes)
    is_shared, stop = _stop(facts, platform, is_single=is_single)
    finds_units = _finds_units(method, facts)
    moves, finds_switches, moving = _moves(method, facts)
    has_detour = _has_detour(method, facts)
    outline = Outline(
        single_search=is_single,
        x0_first=polishes,
        in_step=isinstance(search, WideNewton),
        polish=polishes,
        check=checks,
        split=polishes,
        moves=moves,
    )
    explanation = Explanation(
        opening=opening,
        bounds=bounds,
        logarithms=logarithms,
        population=_population(asked, method, model, has_detour=has_detour),
        search=Decision(_name(search), why_search),
        derivatives=_with_distrust(_derivatives(search, model), model),
        branching=branching,
        moves=moving,
        finisher=finishing,
        check=check,
        stop=stop,
        platform=platform.decision,
    )
    summary, warning = _summary(explanation, opens=opens), _dropped(asked, method)
    return Choice(
        method,
        finisher,
        detour() if has_detour else None,
        outline,
        starts_far,
        implies_bounds,
        finds_units,
        finds_switches,
        log,
        opens,
        opening_log,
        is_shared,
        explanation,
        summary,
        warning,
    )


def _faster(asked: Method, facts: Facts, platform: Platform, load: _costs.Load) -> Choice:
    wide, narrow = choose(asked, facts, platform._replace(load=None)), choose(asked, facts, CPU)
    on_devices = _costs.on_devices(wide.method, facts.model, load)
    if (lead := on_devices / _costs.on_cores(narrow.method, facts.model, load)) <= 1:
        return wide
    reason = f"a cost model has the accelerator take {lead:.1f} times as long; devices= overrules it"
    cores = Platform(False, Decision("the CPU, which a cost model prefers to the accelerator", reason))
    return choose(asked, facts, cores)._replace(prefers_cores=True)


def treats_constraints(search: Local | None) -> bool:
    """Whether a search works on the constraints themselves, and so has multipliers of its own."""
    return search is not None and type(search).solution is not Local.solution


# The continuous search.


def _search(method: Method, facts: Facts) -> tuple[Method, str]:
    search, size = method.local, facts.model.size
    if isinstance(method.outer, SingleRound) and not treats_constraints(search):
        return method.replace(outer=Scaled()), "as given; it needs rounds to meet the constraints"
    if not isinstance(method, Recipe):
        return method, "the method's own"
    if method._keeps_local:
        return method, "as given"
    if isinstance(method, Auto) and type(search) is SQP:
        return _search_of_auto(method, search, facts)
    if isinstance(method, SingleSearch) and isinstance(search, InteriorPoint):
        if search.hessian != "auto" or size > MAX_DENSE:
            return method, f"over {MAX_DENSE} variables" if size > MAX_DENSE else "hessian is given"
        if facts.space.has_grid:
            return method.replace(local=SQP(**given(search))), "its nodes start warm"
        if _structure(search, facts.model).exact:
            return method, "the model has an exact Hessian"
        return method.replace(local=SQP(**given(search))), "with no exact Hessian, dense BFGS beats L-BFGS"
    if isinstance(method, Ied) and isinstance(search, NelderMead) and size > MOST_IN_SIMPLEX:
        limit = HookeJeeves.max_iterations if search.max_iterations is None else search.max_iterations
        pattern = HookeJeeves(max_iterations=limit, step_decay=search.step_decay, min_step=search.min_step)
        return method.replace(local=pattern), f"a simplex is slow over {MOST_IN_SIMPLEX} variables"
    return method, "the method's own"


def _search_of_auto(method: Auto, sqp: SQP, facts: Facts) -> tuple[Method, str]:
    model, interior = facts.model, InteriorPoint(**given(sqp))
    if model.size <= min(SMALL, method.max_dense):
        return method, f"at most {SMALL} variables"
    if model.size <= method.max_dense:
        if facts.space.has_grid or not model.traceable:
            return method, f"at most max_dense ({method.max_dense}) variables"
        if not ((found := _structure(interior, model)).exact and found.is_sparse):
            return method, f"dense, with at most max_dense ({method.max_dense}) variables"
        settings, reason = {}, f"sparse, with over {SMALL} variables"
    else:
        settings = _not_given(method, _LARGE_DEFAULTS)
        reason = f"over max_dense ({method.max_dense}) variables"
    if _structure(interior, model).solving_work > _MOST_SOLVING_WORK:
        return _without_matrices(method), "too large and too dense to factorise"
    return method.replace(local=interior, **settings), reason


def _without_matrices(method: Auto) -> Method:
    """A small genetic algorithm and L-BFGS in an augmented Lagrangian."""
    outer, genetic = Safeguarded(penalty_decay=0.2, patience=3), Genetic(size=20, max_generations=20)
    return Method(outer=outer, population=genetic, local=Optax()).replace(**_kept(method))


def _kept(method: Method) -> dict[str, Any]:
    """The settings of auto that also apply without matrices."""
    size = getattr(method.population, "size", None)
    settings = {"name": method.name, "derivatives": vars(method.local)["derivatives"]}
    return settings if size is None else settings | {"population_size": size}


def _dropped(asked: Method, method: Method) -> str:
    if not isinstance(asked, Auto) or isinstance(method, Auto):
        return ""
    named = {*given(asked.outer), *given(asked.population), *given(asked.local)} - {"size", "derivatives"}
    if namespace(asked) is not np or (not named and asked == auto(max_dense=asked.max_dense, **_kept(asked))):
        return ""
    return (
        "this problem is too large and too dense to factorise, so auto keeps only population_size "
        "and derivatives of its settings; pass local=jaxal.local.Optax() to keep them all"
    )


def _in_step(method: Auto, facts: Facts, reason: str) -> tuple[Method, str]:
    """Newton searches that go in step in place of SQP, if they suit the problem."""
    sqp, model = method.local, facts.model
    if type(sqp) is not SQP or method._keeps_local or model.size > SMALL:
        return method, reason
    if sqp.derivatives != "auto" or type(method.outer) is not Scaled or method.interleave:
        return method, "searches in step need the default derivatives, outer and interleave"
    if choose_mode(model) == "finite":
        return method, "searches in step need exact derivatives"
    if convex_kinks(model) and widened(model) is None:
        return method, "a kink that cannot be smoothed may hold the optimum, and only BFGS learns it"
    if facts.space.has_grid and (_may_be_order(facts) or not (is_smooth(model) or convex_kinks(model))):
        return method, "a dive rounds by derivatives, which may say little of this model's grids"
    if facts.space.has_grid and model.size > _MOST_DIVING:
        return method, f"with grids and over {_MOST_DIVING} variables, dives miss what trees find"
    places = max(_costs.places(model), method.starts)
    wide = WideNewton(places=places, searches_per_round=method.starts, max_iterations=sqp.max_iterations)
    return method.replace(local=wide, starts=places), "an accelerator is paid by its launches"


def _derivatives(search: Local | None, model: Model) -> Decision:
    if isinstance(search, WideNewton):
        return Decision(
            "exact Jacobians, dense Hessians" + ", kinks smoothed" * bool(widened(model)),
            "the model is small",
        )
    if not isinstance(search, SQP | InteriorPoint | Optax):
        return Decision("none", "jaxal gives this search only values")
    asked, first, second = search.derivatives, "Jacobians", ", BFGS"
    if isinstance(search, InteriorPoint):
        found = _structure(search, model)
        mode, first = found.mode, "sparse Jacobians" if found.jacobian.rows.size else first
        second = f", {'dense' if found.hessian is None else 'sparse'} Hessians" if found.exact else ", L-BFGS"
        second += ", kinks smoothed" * found.is_smoothed
    elif isinstance(search, Optax):
        mode, first, second = choose_mode(model, asked, outputs=1), "gradients", ""
    else:
        mode = choose_mode(model, asked)
    reason = "the cheapest that the model supports" if mode != "finite" else "JAX cannot differentiate it"
    how = "differences" if mode == "finite" else f"{mode}-mode {first}"
    return Decision(how + second, reason if asked == "auto" else "as given")


def _with_distrust(decision: Decision, model: Model) -> Decision:
    if not (names := " and ".join(model.distrusted)):
        return decision
    return Decision(
        f"{decision.choice}; no use of {names}", "the model's values refuted what its trace showed"
    )


def _branching(asked: Method, method: Method, facts: Facts) -> tuple[Method, Decision]:
    search, model = method.local, facts.model
    if not facts.space.has_grid:
        return method, Decision("none", "no variable has a grid")
    if isinstance(search, WideNewton):
        fewer = method.replace(**_not_given(method, _DIVING_DEFAULTS))
        return fewer, Decision("dives", "searches in step cannot each wait for a tree")
    if not isinstance(search, SQP | InteriorPoint) or choose_mode(model, search.derivatives) == "finite":
        return method, Decision("none", "it needs SQP or the interior-point search, on exact derivatives")
    if not (isinstance(method, Auto) and type(asked.local) is SQP):
        return method, Decision("branch and bound", "some variables have a grid")
    if isinstance(method.outer, Scaled):
        method = method.replace(**_not_given(method, {"agreement": _TREES_AGREEMENT}))
    if model.size <= SMALL:
        return method, Decision("branch and bound", f"grids, and at most {SMALL} variables")
    if schema(model, search.derivatives) is None:
        return method, Decision("branch and bound", "cuts need float64, and a model of moderate size")
    if isinstance(search, InteriorPoint) and "max_backtracks" not in given(search):
        search = dataclasses.replace(search, max_backtracks=_FEW_BACKTRACKS)
    cutting = method.replace(local=BranchAndCut(inner=search))
    return cutting, Decision("branch and cut", f"grids, and over {SMALL} variables")


# Before the searches.


def _opening(asked: Method, facts: Facts, *, has_x0_first: bool) -> tuple[bool, Decision]:
    reason = "x0 is given" if facts.has_x0 else "no x0 is given"
    if not facts.model.traceable and isinstance(asked, Auto | SingleSearch):
        usual = auto() if isinstance(asked, Auto) else local()
        if facts.model.size > _MOST_OPENED:
            reason = f"a black box, but with over {_MOST_OPENED} variables"
        elif facts.has_multipliers or namespace(asked) is not np or asked != usual:
            reason = "a black box, but with multipliers or settings of yours"
        else:
            return True, Decision(
                "trust regions on surrogates", "a small black box, whose calls may be costly"
            )
    if facts.has_x0:
        return False, Decision("a search from x0" if has_x0_first else "x0 among random points", reason)
    return False, Decision("random points", reason)


def _bounds(method: Method, facts: Facts) -> tuple[bool, bool, Decision]:
    """Whether to start far out, and whether to find first what the linear constraints imply."""
    model, rows = facts.model, len(facts.model.ineq_names) + len(facts.model.eq_names)
    if not facts.space._is_open:
        return False, False, Decision("as given", "none is missing")
    if not model.traceable or method.local is None or method.starts == 1:
        reason = "the method makes no random starts" if model.traceable else "a black box may raise far out"
        return False, False, Decision("a window that follows the best point", reason)
    if not rows or not _can_probe(model):
        reason = "the model is too costly to probe for linear rows" if rows else "no constraint limits them"
        return True, False, Decision("starts far out too", reason)
    return True, True, Decision("starts beyond those that constraints imply", "some may be missing")


def _finds_units(method: Method, facts: Facts) -> bool:
    is_wanted = isinstance(method, Auto) and facts.space._is_open
    return is_wanted and 1 < facts.model.size <= SMALL and _can_probe(facts.model, units.POINTS)


def _can_probe(model: Model, points: int = 1) -> bool:
    """Whether it costs little to evaluate the model at so many `points` for each variable."""
    work = model.size * (model.size + model.count + _work(model))
    return work <= _MOST_PROBING_WORK and points * work <= _STEP_WORK


@recent
def _work(model: Model) -> float:
    """That of an evaluation; infinite if the trace does not tell."""
    if not model.traceable:
        return np.inf
    jaxpr = analysis.trace(model).jaxpr
    is_slow = any(word in each.primitive.name for each in equations(jaxpr) for word in ("while", "callback"))
    return np.inf if is_slow else analysis.work(jaxpr)


def _logarithms(method: Method, facts: Facts, *, opens: bool) -> tuple[Any, Any, Decision]:
    """The variables that the compiled run searches so, and those that an opening does."""
    model, space, log = facts.model, facts.space, facts.log
    in_opening, reason = log, "as given by log" if log.any() else "log is not given"
    if (opens or isinstance(method, Auto)) and namespace(space) is np and space.size <= _MOST_LOGARITHMS:
        lower, upper = np.asarray(space.lower, float), np.asarray(space.upper, float)
        is_positive = (lower > 0) & (upper < np.inf) & (space.step == 0)
        is_unconstrained = model.traceable and not (model.ineq_names or model.eq_names)
        is_minute = (upper < _LOG_UPPER) | (is_unconstrained & (lower < _LOG_LOWER))
        log = log | (isinstance(method, Auto) & is_positive & (upper / _LOG_RATIO >= lower) & is_minute)
        in_opening = log | (opens & is_positive & (upper / _OPENING_LOG_RATIO >= lower))
        if (in_opening != facts.log).any():
            reason = "their bounds are positive, and many decades apart"
    indices = [tuple(np.flatnonzero(mask).tolist()) for mask in (log, in_opening)]
    count = len(indices[1])
    return indices[0], indices[1], Decision(f"{count} of {space.size} variables" if count else "none", reason)


def _has_detour(method: Method, facts: Facts) -> bool:
    model = facts.model
    if facts.space.has_grid and is_smooth(model):  # trees end at many optima, yet make more of the budget
        return False
    is_usual = type(method.outer) is Scaled and type(method.population) is DifferentialEvolution
    return isinstance(method, Auto) and is_usual and model.size <= SMALL


def _population(asked: Method, method: Method, model: Model, *, has_detour: bool) -> Decision:
    population = method.population
    if population is None:
        return Decision("none", "the method has none")
    generations = getattr(population, "max_generations", None)
    text = f"{type(population).__name__} of {population.count(model.size)}"
    text += f", up to {generations} generations" * isinstance(generations, int)
    if type(population) is not type(asked.population):
        return Decision(text, "it goes with L-BFGS")
    is_reduced = isinstance(generations, int) and generations != vars(asked.population)["max_generations"]
    usual = "as given" if given(population).keys() & {"size", "max_generations"} else "the usual"
    usual += "; CMA-ES joins in if the problem proves rugged" * has_detour
    return Decision(text, "evolution finds little in so many variables" if is_reduced else usual)


def _moves(method: Method, facts: Facts) -> tuple[Moves | None, bool, Decision]:
    """The moves that are judged by values alone, and whether to look for switches."""
    model, search = facts.model, method.local
    if not isinstance(method, Auto) or not isinstance(search, SQP | InteriorPoint | BranchAndCut):
        return None, False, Decision("none", "only auto makes them, beside SQP or the interior-point search")
    moves, found = None, {}
    most = int(np.clip(_STEP_WORK / (_work(model) + model.size), *_DESCENT_EVALS))
    if _may_be_order(facts):
        moves, found["exchanges"] = Moves(most), "like variables may state an order"
    elif model.size > SMALL and model.traceable and not facts.space.has_grid:
        interior = search if isinstance(search, InteriorPoint) else InteriorPoint(**given(search))
        blocks = _structure(interior, model).blocks
        if blocks is not None:
            found["blocks"] = f"the variables fall into {blocks.max() + 1} blocks"
        elif not model.eq_names:
            blocks, found["single variables"] = np.arange(model.size), f"over {SMALL}, and no equality"
        moves = None if blocks is None else Moves(most, blocks.astype(np.int32).tobytes())
    is_holding = method.starts > 1 and not isinstance(search, BranchAndCut)
    if is_holding and _can_probe(model, switches.POINTS) and switches.are_possible(model):
        found["flips"] = "the model may jump at a bound"
    reason = "; ".join(found.values()) or "the model shows no order, blocks or switches"
    return moves, "flips" in found, Decision(", ".join(found) or "none", reason)


def _may_be_order(facts: Facts) -> bool:
    """Whether the model ranks its variables, or has several on one grid whose derivatives may say little."""
    model, space = facts.model, facts.space
    if not space.has_grid:
        return model.size >= _FEWEST_ALIKE and model.traceable and _ranks(model)
    if namespace(space) is not np:
        return not is_smooth(model)
    is_stepped = (space.step > 0) & (space.width > space.step) & np.isfinite(space.width)
    traits = np.column_stack([space.lower, space.width, space.step])[is_stepped]
    kinds, counts = np.unique(traits, axis=0, return_counts=True)
    may_be = counts >= _FEWEST_ALIKE
    if not model.traceable or is_smooth(model):  # then they must fill their grid, and be kept apart in pairs
        may_be &= np.round(kinds[:, 1] / kinds[:, 2]) + 1 == counts
        may_be &= (2 * model.count >= counts * (counts - 1)) | (not model.traceable)
    return bool(may_be.any())


@recent
def _ranks(model: Model) -> bool:
    """Whether its trace has an `argsort`."""
    jaxpr = analysis.trace(model).jaxpr
    return any(each.primitive.name == "sort" and len(each.invars) > 1 for each in equations(jaxpr))


# After them.


def _finisher(method: Method, search: Local | None, model: Model) -> tuple[Local | None, Decision]:
    if isinstance(search, WideNewton) and not is_smooth(model):
        sqp = SQP(max_iterations=search.max_iterations)
        return sqp, Decision(_name(sqp), "the best point may lie on a kink or at a jump")
    if not isinstance(method, Auto) or type(search) not in (SQP, WideNewton):
        return None, Decision("none", "only the small searches of auto have one")
    if not isinstance(search, SQP) or not model.traceable or convex_kinks(model) < _FEWEST_KINKS:
        return None, Decision("none", f"the model shows fewer than {_FEWEST_KINKS} convex kinks")
    interior = InteriorPoint(derivatives=search.derivatives, max_backtracks=0)
    if search.derivatives == "finite" or not (
        (found := _structure(interior, model)).is_smoothed and found.exact
    ):
        return None, Decision("none", "the kinks cannot be smoothed, or there is no exact Hessian")
    return interior, Decision(_name(interior), "SQP cannot settle on many kinks at once")


def _check(method: Method, model: Model, *, polishes: bool) -> tuple[bool, Decision]:
    if not (polishes and treats_constraints(method.local)):
        return False, Decision("none", "only auto and local make one, with a search on derivatives")
    if isinstance(method, SingleSearch) or is_smooth(model):
        return True, Decision("KKT conditions", "a run that fails them ends STALLED")
    return False, Decision("none", "they need not hold at a kink or a jump, which the model may have")


def _stop(facts: Facts, platform: Platform, *, is_single: bool) -> tuple[bool, Decision]:
    if facts.has_seeds or is_single:
        return False, Decision("each run by itself", "seeds is given" if facts.has_seeds else "there is one")
    if platform.hosts > 1:
        return False, Decision("each run by itself", "they are on several hosts")
    return True, Decision("together, once the runs agree", "seeds is left out")


def _summary(explanation: Explanation, *, opens: bool) -> str:
    choices = {name: decision.choice for name, decision in vars(explanation).items()}
    phrases = {
        "opening": "{}, then if need be" if opens else "",
        "population": choices["population"].partition(" of ")[0] + ",",
        "search": "{}," if choices["derivatives"] == "none" else "{}",
        "derivatives": "({}),",
        "branching": "{},",
        "finisher": "{} to finish,",
        "logarithms": "logarithms of {},",
        "check": "a check of the {},",
        "platform": "on {}",
    }
    return " ".join(
        text.format(choices[name]) for name, text in phrases.items() if text and choices[name] != "none"
    )


def _not_given(method: Method, settings: dict[str, Any]) -> dict[str, Any]:
    """Those of the `settings` that the method has, and that the user has left open."""
    open_names = method._owners().keys() - {*given(method.outer), *given(method.population)}
    return {name: value for name, value in settings.items() if name in open_names}


def _structure(search: InteriorPoint, model: Model) -> Structure:
    return structure(model, search.derivatives, search.hessian)


def _name(search: Local | None) -> str:
    if isinstance(search, WideNewton):
        return f"{search.places} Newton searches in step"
    return "none" if search is None else type(search).__name__
