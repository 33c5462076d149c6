"""An outer approximation of the problem (Duran and Grossmann, 1986), in z = ((x - origin) / units, s, t):

    minimise  t + z·Q z / 2 + r s   subject to  s >= 0, the linear constraints,
                                                cuts of the nonlinear ones,
                                                and cuts of  (f - f0) / S - z·Q z / 2 <= t.

Q is the objective's Hessian if that is constant, a share of it if not, and 0 unless it is convex. So the cuts
of a convex quadratic are all the same one, and exact.

A cut is a tangent plane, which lies below a convex function everywhere. One that is found above its function
shows that function to be nonconvex. From then on its cuts are *soft*: they may be missed by s. Each new
tangent also repositions the old ones, but for those that are active, which are shifted down as in bundle
methods. On a nonconvex problem the relaxation so follows the search, like sequential linear programming, and
proves nothing. Each side of an equality counts as a function, and its cuts are always soft.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxal._base.arrays import in_memory, take
from jaxal._base.kernels import as_one_kernel
from jaxal._derivatives import budget
from jaxal._derivatives.compression import products
from jaxal._derivatives.jacobians import IN_MODE, choose_mode, finite, stacked, supports, values
from jaxal._run import kkt
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.search import Search
from jaxal.local._integers.cutting import qp
from jaxal.local._integers.cutting.programme import PROXIMITY, Curvature, Programme, Rows
from jaxal.local._integers.cutting.schema import ADDED, Schema

_PENALTY = 30  # r. It matters little: on MINLPLib's nonconvex ex1264, 3 and 300 do no worse
_CURVATURE_SHARE = 0.5  # of a Hessian that varies: what is left for the cuts then stays convex nearby
_CONSTANT = 1e-6  # a Hessian is, if it gives the gradient elsewhere to this share of the change
_LEAST_NORM = 1e-2  # of a row: a smaller one would make a violation within the tolerance look large
_HIGHEST = 1e5  # no t is needed above this, so that is the cutoff before any point is on the grid
# The rest are distances, in units.
_FARTHEST, _FARTHEST_LINEAR = 1e3, 1e6  # that a bound is taken to be, so that the functions stay finite
_ABOVE = 1e-7  # a cut that is so far above its function is not there by rounding
_NEW = 1e-9  # a tangent must be so far above the other cuts to be worth a row
_NEAR = 1e-2  # at a given point, a constraint this near its bound gets a cut


class Cuts(NamedTuple):
    """The rows, those of linear functions among them."""

    rows: Rows
    low: Array
    high: Array  # infinite for an unused row of a pool
    norms: Array  # what each was divided by
    is_nonconvex: Array  # for each pool, whether its function has proved so


class Relaxation(NamedTuple):
    """The scales, the programme and the last solve."""

    origin: Array
    units: Array
    reference: Array  # f0
    size: Array  # S
    curvature: Curvature
    cuts: Cuts
    basis: qp.Basis

    def scaled(self, x: Array) -> Array:
        """z, with s = t = 0."""
        return jnp.pad((x - self.origin) / self.units, (0, ADDED))

    @property
    def x(self) -> Array:
        """Where the last solve ended."""
        return self.origin + self.units * self.basis.z[:-ADDED]

    @property
    def miss(self) -> Array:
        """s there."""
        return self.basis.z[-ADDED]

    @property
    def bound(self) -> Array:
        """The model of the objective there."""
        z = self.basis.z
        return self.reference + self.size * (z @ (_gradient(z) + self.curvature.times(z) / 2))


class _Tangents(NamedTuple):
    """Of some functions at z."""

    z: Array
    values: Array
    slopes: Array
    norms: Array


def _gradient(z: Array) -> Array:
    return jnp.asarray(np.r_[np.zeros(z.size - ADDED), _PENALTY, 1], z.dtype)


def blank(schema: Schema) -> Relaxation:
    """A relaxation of the right shapes."""
    zeros = functools.partial(jnp.zeros, dtype=schema.model.dtype)
    size, count, narrow = schema.model.size + ADDED, schema.source.size, len(schema.columns)
    rest = zeros((size, size)) if schema.has_hessian else None
    columns = jnp.asarray(schema.columns, jnp.int32)
    return Relaxation(
        origin=zeros(size - ADDED),
        units=zeros(size - ADDED) + 1,
        reference=zeros(()),
        size=zeros(()) + 1,
        curvature=Curvature(diagonal=zeros(size), rest=rest, has_rest=jnp.array(False)),
        cuts=Cuts(
            rows=Rows(columns=columns, narrow=zeros(columns.shape), wide=zeros((count - narrow, size))),
            low=zeros(count) - jnp.inf,
            high=zeros(count) + jnp.inf,
            norms=zeros(count) + 1,
            is_nonconvex=jnp.zeros(len(schema.pools), bool),
        ),
        basis=qp.empty(zeros((size, size))),
    )


def build(
    schema: Schema, previous: Relaxation, x: Array, sizes: Array, ledger: Ledger, search: Search
) -> tuple[Relaxation, Ledger]:
    """The relaxation around `x`, as yet without cuts. `sizes` are those of the variables."""
    space, model, task = search.space, schema.model, search._task
    lower, upper = space._bounds
    units = jnp.minimum(jnp.maximum(sizes, jnp.maximum(space.step, 1)), upper - lower)
    x, ledger = space._inside(x), budget.charge(task, ledger, budget.DENSE)
    in_mode = IN_MODE[choose_mode(model, schema.derivatives)]
    jacobian, found = map(finite, in_mode(lambda x: (values(model, x, task.args),) * 2, has_aux=True)(x))

    relaxation = blank(schema)
    relaxation = relaxation._replace(
        origin=x,
        units=jnp.where(units > 0, units, 1),
        reference=found[0],
        size=jnp.linalg.norm(jacobian[0] * units),
        cuts=relaxation.cuts._replace(is_nonconvex=previous.cuts.is_nonconvex),
    )
    factor = jnp.eye(model.size + ADDED, dtype=model.dtype) / PROXIMITY**0.5
    if schema.has_hessian:
        ledger = budget.charge(task, ledger, budget.DENSE)
        relaxation, factor = _with_curvature(relaxation, _hessian(schema, x, units, search), factor)
    relaxation = relaxation._replace(size=kkt.finite_scale(relaxation.size))
    # s begins at its bound, or else every soft cut would seem to be violated.
    basis = qp.empty(factor.at[-ADDED, -ADDED].set(1))
    basis = basis._replace(owner=basis.owner.at[-ADDED].set(model.size), side=-basis.side)
    tangents = _tangents(relaxation, x, found, jacobian, np.arange(len(jacobian)))
    cuts = _write(schema, relaxation.cuts, tangents, schema.source, jnp.asarray(schema.pool < 0))
    return relaxation._replace(cuts=cuts, basis=basis), ledger


def _hessian(schema: Schema, x: Array, units: Array, search: Search) -> Array:
    """The objective's Hessian in these `units`; a share of it unless it explains the gradient elsewhere."""
    model, space = schema.model, search.space
    in_mode = jax.grad if supports(model, "reverse") else jax.jacfwd
    gradient = in_mode(lambda x: model.at(x, search._task.args).fun)
    other = space._inside(x + units * jnp.where(x < (space.lower + space.upper) / 2, 1, -1) / 3)
    hessian = finite(jax.jacfwd(gradient)(x))
    change = jnp.diff(jax.vmap(gradient)(jnp.stack([x, other])), axis=0)[0]
    miss = jnp.linalg.norm((hessian @ (other - x) - change) * units)
    share = jnp.where(miss <= _CONSTANT * jnp.linalg.norm(change * units), 1, _CURVATURE_SHARE)
    return jnp.pad(share * hessian * units[:, None] * units[None], (0, ADDED))


def _with_curvature(relaxation: Relaxation, hessian: Array, flat: Array) -> tuple[Relaxation, Array]:
    """The relaxation with its Q, and the first basis. That is `flat` if Q is 0."""
    size, identity = (
        kkt.finite_scale(jnp.maximum(relaxation.size, jnp.max(jnp.diagonal(hessian)))),
        jnp.eye(len(flat), dtype=flat.dtype),
    )
    root = lax.linalg.cholesky(hessian / size + PROXIMITY * identity)
    is_convex, cuts = jnp.isfinite(jnp.sum(root)), relaxation.cuts
    hessian = jnp.where(is_convex, hessian / size, 0)
    rest = hessian * (1 - identity)
    relaxation = relaxation._replace(
        size=size,
        curvature=Curvature(diagonal=jnp.diagonal(hessian), rest=rest, has_rest=jnp.any(rest != 0)),
        cuts=cuts._replace(is_nonconvex=cuts.is_nonconvex.at[0].max(~is_convex)),
    )
    return relaxation, jnp.where(is_convex, solve_triangular(root, identity, lower=True, trans="T"), flat)


def solve(
    schema: Schema,
    relaxation: Relaxation,
    box: tuple[Array, Array],
    centre: Array,
    cutoff: Array,
    wanted: Array,
    search: Search,
) -> tuple[Relaxation, Array]:
    """If that is `wanted`, solve in a `box`, as near to `centre` as ties allow. Also the status of `qp`."""
    low, high = (relaxation.scaled(end)[:-ADDED] for end in box)
    far = jnp.asarray(np.where(schema.is_curved, _FARTHEST, _FARTHEST_LINEAR), low.dtype)
    low, high = jnp.maximum(low, jnp.minimum(high, 0) - far), jnp.minimum(high, jnp.maximum(low, 0) + far)
    programme = Programme(
        gradient=_gradient(relaxation.basis.z),
        curvature=relaxation.curvature,
        centre=relaxation.scaled(centre),
        rows=relaxation.cuts.rows,
        low=jnp.concatenate([low, jnp.array([0, -jnp.inf], low.dtype), relaxation.cuts.low]),
        high=jnp.concatenate([high, jnp.full(ADDED, jnp.inf, low.dtype), relaxation.cuts.high]),
        cutoff=jnp.minimum((cutoff - relaxation.reference) / relaxation.size, _HIGHEST),
    )
    given = programme, relaxation.basis, wanted
    basis, status = as_one_kernel(qp.solve, *given) if search._native else qp.solve(*given)
    return relaxation._replace(basis=basis), status


def is_nonconvex(schema: Schema, relaxation: Relaxation) -> Array:
    """Whether the problem has proved so. An equality of a convex function mostly serves as an inequality."""
    flags = relaxation.cuts.is_nonconvex
    return jnp.any(flags & flags[schema.opposite])


def is_doubtful(schema: Schema, relaxation: Relaxation) -> Array:
    """Whether the last solve rests on a cut of a nonconvex function."""
    return jnp.any(_in_pools(schema, _is_active(relaxation)) & relaxation.cuts.is_nonconvex)


def _is_active(relaxation: Relaxation) -> Array:
    """The mask of the active rows."""
    basis, count = relaxation.basis, relaxation.cuts.high.size
    rows = jnp.where(basis.owner >= basis.z.size, basis.owner - basis.z.size, count)
    return jnp.zeros(count, bool).at[rows].set(True, mode="drop")


def _in_pools(schema: Schema, mask: Array) -> Array:
    """For each pool, whether any of its rows is in the `mask`."""
    return jnp.any(mask[schema.pools] & (schema.pools >= 0), axis=1)


def cut(
    schema: Schema, relaxation: Relaxation, point: Point, level: Array, ledger: Ledger, search: Search
) -> tuple[Cuts, Ledger, Array]:
    """The cuts renewed at an evaluated point. `level` is the t of the solve that ended there, or NaN.

    Also how far that moves a row, in units, which is 0 if the relaxation was exact there.
    """
    cuts, pools, positions = relaxation.cuts, schema.pools, schema.positions
    if not schema.nonlinear.size:
        return cuts, ledger, jnp.zeros_like(point.fun)
    ledger, jacobian = _nonlinear_jacobian(schema, point.x, ledger, search)
    tangents = _tangents(relaxation, point.x, stacked(point.values), jacobian, schema.nonlinear)
    is_finite, is_active = point.fun < jnp.inf, _is_active(relaxation)

    # Both are in each function's own units.
    true = tangents.values[positions] * jnp.asarray(schema.sign, jacobian.dtype)
    planes = (cuts.rows.at(tangents.z)[tangents.z.size :] - cuts.high) * cuts.norms
    excess = (planes - true) / cuts.norms
    is_wrong = is_finite & (schema.pool >= 0) & (excess > _ABOVE)
    flags = cuts.is_nonconvex | _in_pools(schema, is_wrong)
    is_stale = (schema.pool >= 0) & is_finite & ~is_active & flags[schema.pool]
    high = jnp.where(is_stale, jnp.inf, jnp.where(is_wrong, cuts.high + 2 * excess, cuts.high))
    planes = jnp.where(is_wrong | is_stale, -jnp.inf, planes)[pools]
    highest = jnp.max(jnp.where(pools >= 0, planes, -jnp.inf), axis=1)

    first, is_given = pools[:, 0], jnp.isnan(level)
    true, norms = true[first], tangents.norms[positions[first]]
    violation = (true - jnp.where(schema.source[first] == 0, jnp.where(is_given, true, level), 0)) / norms
    is_wanted = (is_given & (violation > -_NEAR)) | (highest == -jnp.inf) | flags
    # With the cuts of its convex side, one of an equality's concave side would pin the search to this point.
    is_wanted = jnp.where(flags & ~flags[schema.opposite], _in_pools(schema, is_active), is_wanted)
    # A new cut replaces the inactive one that is lowest here.
    heights = jnp.where((pools >= 0) & ~is_active[pools], planes, jnp.inf)
    is_needed = is_finite & (is_wanted | (violation > _NEW)) & (true - highest > _NEW * norms)
    is_needed &= jnp.min(heights, axis=1) < jnp.inf
    slots = jnp.take_along_axis(jnp.asarray(pools), jnp.argmin(heights, axis=1)[:, None], axis=1)[:, 0]
    chosen = is_needed[schema.pool] & (schema.pool >= 0) & (slots[schema.pool] == np.arange(high.size))

    moved = jnp.concatenate([jnp.where(is_needed, violation, 0), jnp.where(is_wrong & is_active, excess, 0)])
    cuts = _write(schema, cuts._replace(high=high, is_nonconvex=flags), tangents, positions, chosen)
    return cuts, ledger, jnp.max(moved, initial=0)


def _tangents(
    relaxation: Relaxation, x: Array, found: Array, jacobian: Array, functions: np.ndarray
) -> _Tangents:
    """From all the values, and the `jacobian` of these `functions`. The objective's is its epigraph's."""
    z, found = relaxation.scaled(x), found[functions]
    slopes = jnp.pad(jacobian * relaxation.units[None], ((0, 0), (0, ADDED)))
    if functions[0] == 0:
        bent = relaxation.curvature.times(z)
        found = found.at[0].set((found[0] - relaxation.reference) / relaxation.size - z @ bent / 2)
        slopes = slopes.at[0].set((slopes[0] / relaxation.size - bent).at[-1].set(-1))
    norms = jnp.maximum(jnp.linalg.norm(slopes, axis=1), _LEAST_NORM)
    return in_memory(_Tangents(z=z, values=found, slopes=slopes, norms=norms))


def _write(schema: Schema, cuts: Cuts, tangents: _Tangents, positions: np.ndarray, chosen: Array) -> Cuts:
    """Set the `chosen` rows, each to the tangent at its position."""
    norms, rows, narrow, size = tangents.norms[positions], cuts.rows, len(schema.columns), tangents.z.size
    factors = jnp.asarray(schema.sign, norms.dtype) / norms
    high = (tangents.slopes @ tangents.z - tangents.values)[positions] * factors
    of_narrow = (
        take(tangents.slopes.ravel(), size * positions[:narrow, None] + rows.columns) * factors[:narrow, None]
    )
    of_wide = tangents.slopes[positions[narrow:]] * factors[narrow:, None]
    is_equality = schema.source > len(schema.model.ineq_names)
    if schema.nonlinear.size:
        is_soft = (schema.pool >= 0) & (schema.source > 0) & (is_equality | cuts.is_nonconvex[schema.pool])
        of_narrow = jnp.where((schema.columns == size - ADDED) & is_soft[:narrow, None], -1, of_narrow)
        of_wide = jnp.where((np.arange(size)[None] == size - ADDED) & is_soft[narrow:, None], -1, of_wide)
    return cuts._replace(
        rows=rows._replace(
            narrow=jnp.where(chosen[:narrow, None], of_narrow, rows.narrow),
            wide=jnp.where(chosen[narrow:, None], of_wide, rows.wide),
        ),
        low=jnp.where(chosen & is_equality & (schema.pool < 0), high, cuts.low),
        high=jnp.where(chosen, high, cuts.high),
        norms=jnp.where(chosen, norms, cuts.norms),
    )


def _nonlinear_jacobian(schema: Schema, x: Array, ledger: Ledger, search: Search) -> tuple[Ledger, Array]:
    """The counted Jacobian of the nonlinear functions, with 0 for any entry that is not finite."""
    model, x, dense = schema.model, search.space._inside(x), np.flatnonzero(schema.dense)
    everything = functools.partial(values, model, args=search._task.args)
    jacobian, passes = jnp.zeros((schema.nonlinear.size, x.size), x.dtype), len(schema.seeds)
    if passes:
        compressed = products(lambda x: everything(x)[schema.nonlinear], x, schema.seeds).reshape(passes, -1)
        jacobian = jnp.where(
            schema.pattern[schema.nonlinear, :-ADDED], compressed[schema.seeds.argmax(0)].T, 0
        )
    if dense.size:
        mode = choose_mode(model, schema.derivatives, outputs=dense.size)
        rows = IN_MODE[mode](lambda x: everything(x)[schema.nonlinear[dense]])(x)
        jacobian, passes = (
            jacobian.at[dense].set(rows),
            passes + (dense.size if mode == "reverse" else x.size),
        )
    return budget.charge(search._task, ledger, passes), finite(jacobian)
