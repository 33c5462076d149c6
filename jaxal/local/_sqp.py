"""Sequential quadratic programming."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base._arrays import indices, uniform
from jaxal._base._fields import part, static, whole
from jaxal._base._kernels import once
from jaxal._base._pytree import select
from jaxal._run._derivatives import MODES, choose_mode, jacobian, relaxes
from jaxal._run._evaluation import Ledger, Point
from jaxal._run._protocols import Local, Multipliers, Solution, Start
from jaxal._run._search import Search
from jaxal.local import _branching, _subproblem
from jaxal.local._line_search import find_wall, search_line
from jaxal.local._subproblem import Region, Step, constraints, excess

_LARGEST_PENALTY = 1e6
_STRIKES = 9  # a failed line search counts 3, and an iterate that is optimal but not quite feasible 1


class _Progress(NamedTuple):
    """How the solve of one continuous problem stands."""

    penalty: Array  # the cap on multipliers, relative to the slopes of objective and constraint
    margin: Array  # how many rounding errors inside its band a constraint is aimed
    gain: Array  # the fall of the penalty function that the step predicts
    noise: Array  # the rounding error of that function
    close: Array  # whether the iterate is feasible, or one short step from it
    strikes: Array
    calm: Array  # successive iterations after which going on seemed pointless
    jumps: Array  # successive line searches that met a jump
    iteration: Array


class _State(NamedTuple):
    point: Point
    factor: Array
    step: Step
    progress: _Progress
    tree: _branching.Tree
    temper: Array  # this search's draws: for its first penalty, whether it widens the bands, and its rounding
    undercut: Array  # if positive, the bands are the least violation so far, less this share of it
    floor: Array  # the size of objective below which accuracy is absolute
    turn: Array  # after a continuous solve: 1 to fix a grid variable, -1 to backtrack
    done: Array


@part
class SQP(Local):
    """Quasi-Newton SQP on the constraints themselves, with an elastic subproblem and an l1 line search.

    It optimises over the whole feasible set, tolerances included, and returns multipliers. Variables with a
    grid are relaxed and then fixed one by one; with finite differences they stay where they start. A search
    ends early once it is converging to a point that cannot beat the run's best.

    Args:
        max_iterations: For each continuous solve.
        max_backtracks: How often a search may return to an untried rounding.
        derivatives: "forward" or "reverse" mode, "finite" differences, or "auto" for the best that works.
    """

    max_iterations: int = whole(default=150)
    max_backtracks: int = whole(default=4, minimum=0)
    derivatives: str = static(default="auto", choices=MODES)

    def start(self, previous: _State | None, start: Start, key: Array, search: Search) -> _State:
        space = search.space
        point = search._task.blank(space.clip(start.x))
        held = start.held if relaxes(search, self._mode(search)) else start.held | (space.step > 0)
        step = _subproblem.blank(space.size, constraints(point).size, space.dtype)
        step = step._replace(region=step.region._replace(lower=space.lower, upper=space.upper))
        zero = jnp.zeros((), space.dtype)
        temper = jnp.zeros(3, space.dtype) if previous is None else uniform(key, (3,)).astype(space.dtype)
        tree = _branching.root(held, space)
        return _State(
            point,
            step.qp.basis,
            step,
            self._begin(temper),
            tree,
            temper,
            zero,
            zero,
            jnp.int32(0),
            jnp.array(False),
        )

    def solution(self, state: _State) -> Solution:
        point = state.point
        multipliers = Multipliers(*jnp.split(state.step.multipliers, [point.ineq.size]))
        # Multipliers at their cap belong to the penalty, not to the problem.
        usable = (point.feasible | state.progress.close) & (state.undercut == 0) & ~state.step.qp.elastic
        return Solution(point.x, jnp.where(usable, point.fun, jnp.inf), multipliers)

    def step(self, state: _State, ledger: Ledger, key: Array, search: Search) -> tuple[_State, Ledger]:
        relaxed = relaxes(search, self._mode(search))
        if relaxed:
            # The turn is taken only now, so that the run has seen the solution of the node before.
            state = lax.cond(state.turn != 0, lambda: self._take_turn(state, key, search), lambda: state)
        space, last, progress = search.space, state.step, state.progress
        evaluate = functools.partial(search.evaluate, relaxed=relaxed)
        line = search_line(state.point, last, state.factor, progress.gain, progress.noise, evaluate, ledger)
        point = select(line.accepted, line.point, state.point)

        # A jump that stops two line searches in a row becomes a bound, which the next steps slide along.
        jumps = jnp.where(line.jump, progress.jumps + 1, 0)
        ledger, walled, wall = find_wall(point, line, jumps >= 2, evaluate)
        lower = jnp.where(walled & (line.beyond < point.x), wall, last.region.lower)
        upper = jnp.where(walled & (line.beyond > point.x), wall, last.region.upper)

        free = state.tree.depth < 0
        ledger, slopes = jacobian(search, ledger, point, self._mode(search), free)
        slopes = once(lambda: jnp.where(free[None], slopes, 0))
        reach = jnp.where(free, space._reach(point.x), 0)
        steepness = jnp.linalg.norm(slopes * reach[None], axis=1)
        steepness = jnp.where(steepness > jnp.finfo(space.dtype).tiny ** 0.5, steepness, 1)

        # The first step spans half the reach. A factor far beyond that has lost its digits.
        plain = reach * jnp.sqrt(0.5 / steepness[0])
        overgrown = jnp.any(jnp.abs(state.factor) > jnp.finfo(space.dtype).eps ** -0.32 * plain[:, None])
        reset = (progress.iteration == 0) | ~(line.accepted | line.jump) | overgrown
        moved = line.length * last.qp.y + line.length**2 * line.bend
        change = slopes[0] + last.multipliers @ slopes[1:] - last.gradient
        factor = lax.cond(
            reset,
            lambda: jnp.eye(space.size, dtype=space.dtype) * plain[None],
            lambda: _subproblem.bfgs(state.factor, moved, change, line.accepted),
        )

        opening = state.floor == 0
        # While nothing is feasible, half the later searches set out to lower the least violation instead.
        stuck = ~ledger.best.feasible & (ledger.best.violation < jnp.inf)
        widens = opening & (search.round >= 4) & (state.temper[1] < 0.5)
        state = state._replace(
            undercut=jnp.where(stuck, jnp.where(widens, 0.5, state.undercut), 0),
            floor=jnp.where(opening, 0.01 * jnp.minimum(steepness[0], 1), state.floor),
        )
        c, is_eq = constraints(point), indices(constraints(point).size) >= point.ineq.size
        slack = jnp.where(state.undercut > 0, (1 - state.undercut) * ledger.best.violation, 0)
        allowed = jnp.where(is_eq, search._task.eq_tol, search._task.ineq_tol)
        tolerance = jnp.maximum(allowed, slack)
        # Aiming a few rounding errors inside keeps the answer feasible however the user recomputes it.
        rounding = jnp.finfo(c.dtype).eps * (
            jnp.abs(slopes[1:]) @ (jnp.abs(point.x) + 1e-3 * reach) + jnp.abs(c)
        )
        high = tolerance - 1e-6 * allowed - progress.margin * rounding
        high = jnp.where(is_eq, jnp.maximum(high, 0), high)
        region = Region(lower, upper, jnp.where(is_eq, -high, -jnp.inf), high)
        cap = progress.penalty * steepness[0] / steepness[1:]
        step = _subproblem.solve(point, slopes, factor, region, cap, last, reset, search)

        progress = progress._replace(
            noise=4 * jnp.finfo(c.dtype).eps * jnp.abs(point.fun) + 2 * step.weights @ rounding,
            close=~step.qp.elastic & jnp.all(excess(c, region) < 1e-4 * steepness[1:]),
            strikes=jnp.where(line.accepted, progress.strikes, progress.strikes + 3),
            jumps=jnp.where(jumps >= 2, 0, jumps),
        )
        within = jnp.all(jnp.where(is_eq, jnp.abs(c), c) <= tolerance)
        state = state._replace(point=point, factor=factor, step=step, progress=progress)
        state = self._judge(state, slopes[0] @ step.d, within, ledger.best, search)
        return (self._choose_turn(state, ledger.best, search) if relaxed else state), ledger

    def _mode(self, search: Search) -> str:
        return choose_mode(search._task.model, self.derivatives)

    def _begin(self, temper: Array) -> _Progress:
        # A weak first penalty follows the objective through infeasible ground, and a strong one goes to the
        # nearest feasible point. They end in different optima, so each search draws its own.
        zero, count = jnp.zeros_like(temper[0]), jnp.int32(0)
        # About 200 in float64: terms that cancel inside the model round by more than its slopes show.
        margin = zero + jnp.finfo(zero.dtype).eps ** -0.15
        return _Progress(0.1 * 1000 ** temper[0], margin, zero, zero, jnp.array(False), *[count] * 4)

    def _judge(self, state: _State, descent: Array, within: Array, best: Point, search: Search) -> _State:
        """Decide whether this continuous solve is over, or needs a stronger penalty or a wider margin."""
        point, step, progress = state.point, state.step, state.progress
        eps, size = jnp.finfo(point.x.dtype).eps, jnp.abs(point.fun) + state.floor
        owed = step.weights @ excess(constraints(point), step.region)
        gain = owed - step.weights @ excess(step.predicted, step.region) - descent
        change = jnp.abs(descent) + owed
        converged = change <= eps**0.7 * size + progress.noise

        behind = jnp.where(best.feasible, point.fun - best.fun, -jnp.inf)
        beaten = (behind > -(eps**0.5) * size) & (change <= jnp.maximum(1e-3 * behind, eps**0.5 * size))
        rough = jnp.any(_branching.unfixed(state.tree, search.space))
        enough = progress.close & (beaten | (rough & (change <= 1e-4 * size)))
        blocked = ~within & step.qp.elastic & (gain <= 0.01 * owed)
        calm = jnp.where(enough | blocked, progress.calm + 1, 0)
        tighten = blocked & (progress.penalty < _LARGEST_PENALTY)
        relent = blocked & ~tighten & (state.undercut > eps**0.5) & (point.violation < 3 * best.violation)
        outside = converged & ~within & ~step.qp.elastic
        progress = progress._replace(
            penalty=jnp.where(tighten, 30 * progress.penalty, progress.penalty),
            margin=jnp.where(outside & (progress.strikes > 0), 8 * progress.margin, progress.margin),
            gain=jnp.maximum(gain, 0),
            strikes=jnp.where(outside, progress.strikes + 1, progress.strikes),
            calm=jnp.where(tighten | relent, 0, calm),
            iteration=progress.iteration + 1,
        )
        broken = (point.fun == jnp.inf) | ~jnp.isfinite(gain)
        spent = (progress.strikes >= _STRIKES) | (progress.iteration >= self.max_iterations)
        return state._replace(
            undercut=jnp.where(relent, state.undercut / 4, state.undercut),
            progress=progress,
            done=(converged & within) | (progress.calm >= 2) | spent | broken,
        )

    def _choose_turn(self, state: _State, best: Point, search: Search) -> _State:
        """After a continuous solve, fix a grid variable if the node can still win, else backtrack."""
        space, point, tree = search.space, state.point, state.tree
        ahead = point.fun + jnp.finfo(space.dtype).eps ** 0.5 * jnp.abs(point.fun) < best.fun
        promising = (point.feasible | state.progress.close) & (point.fun < jnp.inf) & (ahead | ~best.feasible)
        down = promising & jnp.any(_branching.unfixed(tree, space))
        up = jnp.any(tree.other < jnp.inf) & (tree.backtracks < self.max_backtracks)
        turn = jnp.where(state.done & (down | up), jnp.where(down, jnp.int32(1), jnp.int32(-1)), 0)
        return state._replace(turn=turn, done=state.done & (turn == 0))

    def _take_turn(self, state: _State, key: Array, search: Search) -> _State:
        space, x = search.space, state.point.x
        draws = uniform(key, (space.size + 2,)).astype(space.dtype)
        deeper = _branching.descend(state.tree, x, space, draws, state.temper[2])
        tree, x = select(state.turn > 0, deeper, _branching.backtrack(state.tree, x))
        # A wall of the last node may stand between it and the new grid value.
        region = state.step.region._replace(lower=space.lower, upper=space.upper)
        return state._replace(
            point=search._task.blank(x),
            step=state.step._replace(d=jnp.zeros_like(x), region=region),
            progress=self._begin(state.temper),
            tree=tree,
        )
