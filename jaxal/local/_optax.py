"""Any optax optimiser as a local search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.fields import number, part, static, whole
from jaxal._base.pytree import select
from jaxal._derivatives import budget
from jaxal._derivatives.jacobians import MODES, choose_mode, jacobian, relaxes, stacked
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.local import Local, Start
from jaxal._run.search import Search

_MOST_TRIALS = 25  # of one line search
_PATIENCE = 3  # iterations without gain
_PATIENCE_WITHOUT_LINE_SEARCH = 50  # momentum climbs for a while before it turns


class _State(NamedTuple):
    point: Point
    direction: Array  # the step that the optimiser proposes
    gradient: Array
    memory: Any  # the optimiser's own state
    unit: Array  # of each variable, as the optimiser sees it
    free: Array
    least: Array  # the least merit so far
    stalls: Array  # iterations since that last fell
    iteration: Array
    done: Array


class _Line(NamedTuple):
    point: Point  # the best that was accepted, else the origin
    length: Array
    trial: Array
    moved: Array
    over: Array
    ledger: Ledger


@part
class Optax(Local):
    """A gradient method from optax on the merit, kept in the box.

    A variable that its gradient presses against a bound is held, and each step is projected. An optimiser
    that asks for a line search gets one along that projected path in place of its own, so that every
    evaluation is counted. A gradient counts as a Jacobian. In every other round the variables with a grid are
    relaxed and then rounded; otherwise, and always with finite differences, they stay where they start.

    Args:
        optimizer: An optax `GradientTransformation`, whose learning rate is in the units of the variables. By
            default L-BFGS, on variables scaled by their box. Reuse the object: a new one compiles anew.
        max_iterations: For each search.
        min_gain: It stops when steps gain less than this share of the round's accuracy.
        derivatives: "forward" or "reverse" mode, "finite" differences, or "auto" for the best that works.

    Example:
        >>> import optax
        >>> Optax(optimizer=optax.adam(0.01), max_iterations=2000).max_iterations
        2000
    """

    optimizer: Any = static(default=None)
    max_iterations: int = whole(default=300)
    min_gain: float = number(default=1e-12)
    derivatives: str = static(default="auto", choices=MODES)

    def __post_init__(self) -> None:
        given = self.optimizer
        if given is not None and not (hasattr(given, "init") and hasattr(given, "update")):
            raise TypeError(f"optimizer must be an optax optimiser such as optax.adam(0.01), not {given!r}")

    def start(self, previous: _State | None, start: Start, key: Array, search: Search) -> _State:
        space = search.space
        relaxed = (search.round & 1 == 0) & relaxes(search, self._mode(search))
        free = (space.width > 0) & ~start.held & ((space.step == 0) | relaxed)
        return self._begin(space.project(start.x), free, search)

    def step(self, state: _State, ledger: Ledger, key: Array, search: Search) -> tuple[_State, Ledger]:
        space, eps = search.space, jnp.finfo(state.least.dtype).eps
        searching = self._asks_for_line_search(state)
        line = self._advance(state, ledger, search, searching)
        point, x = line.point, line.point.x
        ledger, gradient = self._gradient(point, state.free, line.ledger, search)

        def open_to(move: Array) -> Array:
            return state.free & jnp.where(move < 0, x > space._bounds[0], x < space._bounds[1])

        gradient = jnp.where(open_to(-gradient), gradient, 0)

        def propose(memory: Any) -> tuple[Array, Any]:
            slope = gradient * state.unit
            updates, memory = self._update(memory, x / state.unit, point.merit, slope, lambda: None)
            return jnp.where(open_to(updates), updates * state.unit, 0), memory

        direction, memory = propose(state.memory)
        if searching:
            # Negative curvature, or a change in the variables held, can spoil a quasi-Newton memory.
            sound = line.moved & (direction @ gradient < 0)
            direction, memory = lax.cond(sound, lambda: (direction, memory), lambda: propose(self._blank(x)))

        floor = 2 * eps * jnp.abs(point.merit) + self.min_gain * search.accuracy
        stalls = jnp.where(point.merit + floor < state.least, 0, state.stalls + 1)
        done = (
            (stalls >= (_PATIENCE if searching else _PATIENCE_WITHOUT_LINE_SEARCH))
            | (state.iteration >= self.max_iterations)
            | (point.merit == jnp.inf)
            | jnp.all(gradient == 0)
        )
        least = jnp.minimum(state.least, point.merit)
        state = state._replace(
            point=point,
            direction=direction,
            gradient=gradient,
            memory=memory,
            least=least,
            stalls=stalls,
            iteration=state.iteration + 1,
            done=done,
        )
        if relaxes(search, self._mode(search)):
            rounded = self._begin(space.project(x), state.free & (space.step == 0), search)
            state = select(done & jnp.any(state.free != rounded.free), rounded, state)
        return state, ledger

    def _begin(self, x: Array, free: Array, search: Search) -> _State:
        point, zero, count = search._task.blank(x), jnp.zeros_like(x), jnp.int32(0)
        unit = jnp.ones_like(x)
        if self.optimizer is None:
            unit = jnp.where(free, search.space._scales(x), 1)
        return _State(
            point=point,
            direction=zero,
            gradient=zero,
            memory=self._blank(x),
            unit=unit,
            free=free,
            least=point.merit,
            stalls=count,
            iteration=count,
            done=count > 0,
        )

    def _mode(self, search: Search) -> str:
        return choose_mode(search._task.model, self.derivatives, outputs=1)

    def _advance(self, state: _State, ledger: Ledger, search: Search, searching: bool) -> _Line:
        """Take the proposed step, shortened until the model is finite or, if `searching`, until it gains.

        Only values steer the line search, since a gradient costs as much of the budget as n of them.
        """
        origin = state.point
        is_first = origin.merit == jnp.inf

        def attempt(line: _Line) -> _Line:
            x = origin.x + line.length * state.direction
            ledger, point = search.evaluate(line.ledger, x, relaxed=relaxes(search, self._mode(search)))
            accepted, again, factor = point.merit < jnp.inf, jnp.array(False), jnp.full_like(line.length, 0.5)
            if searching:
                expected, gain = state.gradient @ (origin.x - point.x), origin.merit - point.merit
                accepted &= is_first | ((gain >= 1e-4 * expected) & (point.merit < line.point.merit))
                # Where the merit is still nearly straight the step is too short to measure its curvature.
                again = accepted & ~is_first & (gain > 0.9 * expected) & (line.length >= 1)
                parabola = jnp.nan_to_num(0.5 * expected / (expected - gain))
                factor = jnp.where(again, 4, jnp.clip(parabola, 0.1, 0.5))
            hopeless = is_first | ledger.exhausted | jnp.all(point.x == origin.x)
            return _Line(
                point=select(accepted, point, line.point),
                length=factor * line.length,
                trial=line.trial + 1,
                moved=line.moved | accepted,
                over=((accepted | line.moved) & ~again) | hopeless | (line.trial + 1 >= _MOST_TRIALS),
                ledger=ledger,
            )

        no = jnp.array(False)
        first = _Line(
            point=origin,
            length=jnp.ones_like(origin.merit),
            trial=jnp.int32(0),
            moved=no,
            over=no,
            ledger=ledger,
        )
        return lax.while_loop(lambda line: ~line.over, attempt, first)

    def _gradient(self, point: Point, free: Array, ledger: Ledger, search: Search) -> tuple[Ledger, Array]:
        """The merit's counted gradient, with 0 for any entry that is not finite."""
        task, mode = search._task, self._mode(search)
        weights = _finite(stacked(jax.grad(search.merit)(point.values)))
        if mode == "finite":
            ledger, rows = jacobian(search, ledger, point, mode, free)
            return ledger, _finite(weights @ rows)
        differentiate = jax.jacfwd if mode == "forward" else jax.grad
        gradient = differentiate(lambda x: weights @ stacked(task.model.at(x, task.args)))
        return budget.charge(task, ledger, budget.DENSE), _finite(gradient(search.space._inside(point.x)))

    def _transformation(self, x: Array) -> Any:
        import optax

        if self.optimizer is None:
            return optax.lbfgs(linesearch=None)
        optimizer = optax.with_extra_args_support(self.optimizer)
        return _with_slow_weights(optimizer) if _looks_ahead(optimizer, x) else optimizer

    def _blank(self, x: Array) -> Any:
        return jax.tree.map(lambda leaf: _plain(leaf, x.dtype), self._transformation(x).init(x))

    def _update(self, memory: Any, x: Array, merit: Array, slope: Array, notice: Any) -> tuple[Array, Any]:
        """The optimiser's step and next memory. `notice` is called if it holds a line search."""

        def agreeable(trial: Array) -> Array:
            # As low as the tangent, and level: any line search accepts its first trial, without the model.
            notice()
            return lax.stop_gradient(merit + slope @ (trial - x))

        optimizer = self._transformation(x)
        memory = jax.tree.map(_as_given, memory, optimizer.init(x))
        updates, memory = optimizer.update(slope, memory, x, value=merit, grad=slope, value_fn=agreeable)
        return _finite(updates.astype(x.dtype)), jax.tree.map(lambda leaf: _plain(leaf, x.dtype), memory)

    def _asks_for_line_search(self, state: _State) -> bool:
        if self.optimizer is None:
            return True
        calls: list[None] = []
        x, merit = state.point.x, state.point.merit
        jax.eval_shape(lambda: self._update(state.memory, x, merit, x, lambda: calls.append(None)))
        return bool(calls)


def _looks_ahead(optimizer: Any, x: Array) -> bool:
    """Whether the optimiser holds `optax.lookahead`, which takes a pair of fast and slow weights."""
    import optax

    def is_its_state(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(x))
    except (AttributeError, TypeError, ValueError):  # it was written for one array
        return False
    return any(map(is_its_state, jax.tree.leaves(state, is_its_state)))


def _with_slow_weights(optimizer: Any) -> Any:
    """A lookahead optimiser as a usual one: the search moves the fast weights, and the state has the slow."""
    import optax

    def init(x: Array) -> tuple[Any, Array]:
        return optimizer.init(optax.LookaheadParams.init_synced(x)), x

    def update(slope: Array, state: tuple[Any, Array], x: Array, **extra: Any) -> tuple[Array, Any]:
        inner, slow = state
        updates, inner = optimizer.update(slope, inner, optax.LookaheadParams(x, slow), **extra)
        return updates.fast, (inner, slow + updates.slow)

    return optax.GradientTransformationExtraArgs(init, update)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _plain(leaf: Any, dtype: Any) -> Array:
    """A leaf of an optimiser's state as an array that can be stored, at the run's precision."""
    leaf = jnp.asarray(leaf)
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(leaf)
    return leaf.astype(dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype)


def _as_given(leaf: Array, template: Any) -> Array:
    """Undo `_plain`."""
    template = jnp.asarray(template)
    if jnp.issubdtype(template.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(template))
    return leaf.astype(template.dtype)
