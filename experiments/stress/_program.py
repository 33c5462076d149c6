"""A program drawn from a seed, and the check of all that jaxal reads from its trace."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

import jaxal
from experiments.stress._steps import SIZE, STEPS
from jaxal._base.pytree import split
from jaxal._derivatives import claims, compression, sparsity
from jaxal._derivatives.jacobians import supports, values
from jaxal._derivatives.lagrangian import argument_shapes, lagrangian_gradient
from jaxal._problem.closures import model_of
from jaxal._problem.model import Model
from jaxal._problem.probes import Probes
from jaxal._problem.smoothing import smoothed
from jaxal.local._integers.cutting.schema import schema

_POINTS, _BOUND = 12, 2.0
_WIDTH, _NEAR = 1e-6, 1e-3  # of the smoothed kinks, and how near that keeps the values
_ROUNDING = 1e-9
_QUICK = {"xla_backend_optimization_level": 0}


class Program(NamedTuple):
    """Steps, each with the two vectors that it reads. The first two are the halves of x.

    The last step's results are the constraints, and the first one's give the objective.
    """

    seed: int
    steps: tuple[tuple[str, int, int], ...]

    @classmethod
    def draw(cls, seed: int) -> Self:
        """The program of a seed. Successive seeds take their last steps in turn, and so cover them all."""
        random, names = np.random.default_rng(seed), list(STEPS)
        chosen = [*random.choice(names, random.integers(4)).tolist(), names[seed % len(names)]]
        operands = ((index + 1, int(random.integers(index + 1))) for index in range(len(chosen)))
        return cls(seed, tuple((name, *pair) for name, pair in zip(chosen, operands, strict=True)))

    def __call__(self, x: jax.Array, data: jax.Array) -> tuple[Any, Any, None]:
        vectors = list(jnp.split(x, 2))
        for name, first, second in self.steps:
            vectors.append(STEPS[name](vectors[first], vectors[second], data))
        return vectors[2][:2].sum(), vectors[-1], None

    def check(self, *, alarms: bool) -> None:
        """Hold the patterns, the smoothed model and the linear rows against the program itself, in float64.

        With `alarms`, also see that the checks which a solve makes find no fault with them.
        """
        random = np.random.default_rng(self.seed)
        points, args = random.uniform(-_BOUND, _BOUND, (_POINTS, 2 * SIZE)), [random.uniform(-1, 1, SIZE)]
        problem = jaxal.Problem.from_model(self, lower=[-_BOUND] * (2 * SIZE), upper=_BOUND)
        model, _ = model_of(problem._functions, points.dtype, split(args[0], points.dtype)[1])
        smooth, rows = smoothed(model), schema(model, "auto")
        assert rows is not None
        narrow = [*args, np.array(1.0), np.array(_WIDTH)]
        curved, data = (smooth, narrow) if smooth else (model, args)
        weighted = random.uniform(1, 2, SIZE), data

        def gradient(x: Any, weighted: Any) -> jax.Array:
            return lagrangian_gradient(curved, x, weighted)[0]

        def dense(x: jax.Array) -> tuple[jax.Array, ...]:
            true = functools.partial(values, model, args=args)
            return true(x), values(curved, x, data), jax.jacfwd(true)(x), jax.jacfwd(gradient)(x, weighted)

        program = jax.jit(dense, compiler_options=_QUICK)
        true, near, jacobians, hessians = map(np.array, zip(*map(program, points), strict=True))
        np.testing.assert_allclose(near, true, _NEAR, _NEAR, equal_nan=False, err_msg="smoothed model")
        _assert_within(jacobians, sparsity.pattern(functools.partial(values, model), *model.shapes))
        _assert_within(hessians, second := sparsity.pattern(gradient, *argument_shapes(curved)))
        misses = true - true[:1] - (points - points[:1]) @ jacobians[0].T
        assert np.all(abs(np.delete(misses, rows.nonlinear, axis=1)) < _ROUNDING), "linear rows"
        if alarms:
            probes = Probes(model, problem._space(), points[0], args)
            for claim in (*rows.claims, *_others(model, smooth, second)):
                assert not claim.is_refuted(probes), f"false alarm about {claim.analysis}"


def _assert_within(matrices: np.ndarray, pattern: sparsity.Pattern | None) -> None:
    if pattern is not None:
        missed = np.argwhere(np.any(abs(matrices) > 0, axis=0) & ~pattern.mask(matrices.shape[1:]))
        assert not missed.size, f"a pattern of shape {matrices.shape[1:]} lacks {missed[:5].tolist()}"


def _others(model: Model, smooth: Model | None, hessian: sparsity.Pattern | None) -> list[claims.Claim]:
    found = [] if smooth is None else [claims.smoothing(model, smooth)]
    if hessian is not None and supports(model, "reverse"):
        found.append(claims.sparse_hessian(smooth or model, compression.of_hessian(hessian, model.size)))
    return found
