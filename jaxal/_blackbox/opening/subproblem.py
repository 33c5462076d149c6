"""The least point of quadratic models in a box, found by SciPy's SLSQP at no cost in calls.

As in the method of Byrd and Omojokun, there are two stages. With weights w for the constraints:

1. minimise t subject to m_i(z) ≤ t w_i and t ≥ 0, unless the centre is feasible;
2. minimise m_0(z) subject to m_i(z) ≤ t w_i, where a t above 0 is first raised a little to leave room.
"""

import numpy as np

from jaxal._blackbox.opening.quadratic import TINY, Quadratic

_ACCURACY, _MOST_ITERATIONS = 1e-11, 50  # of SLSQP, on rows that change by about 1 in the box
_NEGLIGIBLE = 100 * _ACCURACY  # a violation, or a distance to a bound, that is only the error of SLSQP
_ROOM = 0.1  # the share of the first stage's progress that the second may give up
_LEAST_CURVATURE = 1.0  # in units in which the gradient is 1: a step along a flat direction crosses the box


def least_point(model: Quadratic, lower: np.ndarray, upper: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A local solution, sought from the model's centre."""
    scale = np.maximum(upper - model.centre, model.centre - lower)
    low, high = ((side - model.centre) / (scale + TINY) for side in (lower, upper))
    change = model.change(scale)
    rows = np.flatnonzero(model.value[1:] + change[1:] > 0) + 1  # the others hold in all the box
    unit = weight[rows - 1] * np.max(change[rows] / weight[rows - 1], initial=0)
    slope = abs(model.gradient[0]) @ scale + _ACCURACY * change[0]
    rows, unit = np.append(0, rows), np.append(slope, unit)
    value = model.value[rows] / unit
    gradient = model.gradient[rows] * scale / unit[:, None]
    hessian = model.hessian[rows] * np.outer(scale, scale) / unit[:, None, None]

    step, violation = np.zeros(scale.size), value[1:].max(initial=0)
    if violation > _ACCURACY:
        step = _least_violation(value[1:], gradient[1:], hessian[1:], low, high)
    scaled = Quadratic(centre=0 * step, value=value, gradient=gradient, hessian=hessian).about(step)
    allowed = scaled.value[1:].max(initial=0)
    if allowed > _NEGLIGIBLE:
        allowed += _ROOM * max(0, violation - allowed)
    step = step + _least_objective(scaled, allowed + _ACCURACY / 10, low - step, high - step)
    inner = model.centre + step * scale
    return np.where(step <= low + _NEGLIGIBLE, lower, np.where(step >= high - _NEGLIGIBLE, upper, inner))


def _least_violation(
    value: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The first stage. Its last variable is the fall of t, which stays near 1 however large t is."""
    last, violation = np.eye(low.size + 1)[-1], value.max()
    elastic = Quadratic(
        centre=0 * last,
        value=np.append(0, value - violation),
        gradient=np.vstack([-last, np.column_stack([gradient, np.ones(value.size)])]),
        hessian=np.pad(hessian, ((1, 0), (0, 1), (0, 1))),
    )
    return _slsqp(elastic, np.eye(last.size), np.append(low, 0), np.append(high, min(violation, 1)))[:-1]


def _least_objective(model: Quadratic, allowed: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The second stage, in a basis that makes the objective's Hessian the identity that SLSQP assumes."""
    curvatures, directions = np.linalg.eigh(model.hessian[0])
    basis = directions / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
    return _slsqp(model._replace(value=np.append(0, model.value[1:] - allowed)), basis, low, high)


def _slsqp(model: Quadratic, basis: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The step from the centre, within `low` and `high`, that minimises row 0 while the others are ≤ 0."""
    from scipy.optimize import minimize

    value, gradient, hessian = model.value, model.gradient @ basis, basis.T @ model.hessian @ basis
    walls, distances = np.vstack([basis, -basis]), np.append(-low, high)
    constraints = {
        "type": "ineq",
        "fun": lambda v: np.concatenate(
            [-value[1:] - (gradient[1:] + hessian[1:] @ v / 2) @ v, distances + walls @ v]
        ),
        "jac": lambda v: np.concatenate([-gradient[1:] - hessian[1:] @ v, walls]),
    }
    found = minimize(
        lambda v: (gradient[0] + hessian[0] @ v / 2) @ v,
        np.zeros(low.size),
        jac=lambda v: gradient[0] + hessian[0] @ v,
        method="SLSQP",
        constraints=constraints,
        options={"ftol": _ACCURACY, "maxiter": _MOST_ITERATIONS},
    )
    return np.clip(np.nan_to_num(basis @ found.x), low, high)
