"""Which rows the relaxation has and how they are stored, settled before anything compiles.

A *function* is the objective or a constraint. A linear one has one row. A nonlinear one has a *pool* of rows
for its cuts, and a nonlinear equality has a pool for each of its two sides. Rows with few entries are stored
as that many columns and values each (the ELLPACK format), and come before the rest, which are stored in full.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxal._derivatives import claims, compression, sparsity
from jaxal._derivatives.claims import Claim
from jaxal._derivatives.jacobians import choose_mode, supports, values
from jaxal._derivatives.lagrangian import hessian_product_work
from jaxal._derivatives.sparsity import Pattern
from jaxal._problem.analysis import finding
from jaxal._problem.model import Model

ADDED = 2  # the variables of the relaxation that follow x

# A pool holds two cuts for each variable in which its function is nonlinear, and so many more, up to a limit.
_SPARE_CUTS, _MOST_CUTS = 2, 40
_MOST_EQUALITY_CUTS = 4  # an equality is nonconvex, so its cuts do not last
# The rest are estimates of work.
_GATHER_COST = 4  # of an entry of a narrow row, in those of a full one
_COLOURS_PER_PASS = 8  # as many as one reverse pass is worth
_MOST_NUMBERS = 1_500_000  # that a pivot reads: about a millisecond


@dataclasses.dataclass(frozen=True, eq=False)
class Schema:
    """The rows for one model. The last columns are those of s and t; see `relaxation`.

    Attributes:
        pattern: For each function, the mask of the columns that it depends on.
        nonlinear: The functions that have pools.
        is_curved: The mask of the variables in which some function is nonlinear.
        source, sign: Each row's function, and the side of it that the row bounds.
        pools: The rows of each pool, padded with -1.
        columns: Those of each narrow row. It is padded with columns outside its pattern.
        seeds: The colours of a compressed Jacobian of the `nonlinear` functions.
        dense: The mask of the `nonlinear` functions that the colours leave out.
        claims: What all this takes for granted of the model.
    """

    model: Model
    derivatives: str
    pattern: np.ndarray
    nonlinear: np.ndarray
    is_curved: np.ndarray
    source: np.ndarray
    sign: np.ndarray
    pools: np.ndarray
    columns: np.ndarray
    seeds: np.ndarray
    dense: np.ndarray
    claims: tuple[Claim, ...]

    @property
    def numbers(self) -> int:
        """About how many numbers a pivot reads."""
        size, narrow = self.model.size + ADDED, len(self.columns)
        return size * (size + self.source.size - narrow) + _GATHER_COST * self.columns.size

    @functools.cached_property
    def pool(self) -> np.ndarray:
        """Each row's pool; -1 for a linear function's."""
        pool = np.full(self.source.size + 1, -1)
        pool[self.pools] = np.arange(len(self.pools))[:, None]
        return pool[:-1]

    @functools.cached_property
    def opposite(self) -> np.ndarray:
        """For each pool, that of its function's other side; itself if there is none."""
        functions = self.source[self.pools[:, 0]]
        first, after = np.searchsorted(functions, functions), np.searchsorted(functions, functions, "right")
        return first + after - 1 - np.arange(functions.size)

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """Where each row's function is among the `nonlinear` ones, if it is."""
        return np.minimum(np.searchsorted(self.nonlinear, self.source), self.nonlinear.size - 1)

    @functools.cached_property
    def has_hessian(self) -> bool:
        """Whether JAX can take the objective's, and it is not 0."""
        return 0 in self.nonlinear and hessian_product_work(self.model) is not None


@finding
def schema(model: Model, derivatives: str) -> Schema | None:
    """The schema; None if the model has no exact derivatives, or is too large for a dense basis.

    Nor is there one in float32, which has too few digits for the ε of `qp`, or if the trace has misled.
    """
    if (
        model.dtype != np.float64
        or {"sparsity", "linearity"} & set(model.distrusted)
        or model.size**2 > _MOST_NUMBERS
        or choose_mode(model, derivatives) == "finite"
    ):
        return None
    pattern, curved, claimed = _patterns(model)
    nonlinear, is_equality = np.flatnonzero(curved.any(1)), np.arange(len(pattern)) > len(model.ineq_names)
    limits = np.where(is_equality, _MOST_EQUALITY_CUTS, _MOST_CUTS)
    sizes = np.minimum(2 * curved.sum(1) + _SPARE_CUTS, limits)

    sides = [(row, sign) for row in nonlinear for sign in ((1, -1) if is_equality[row] else (1,))]
    rows = [(row, 1, -1) for row in np.flatnonzero(~curved.any(1))]
    rows += [(row, sign, pool) for pool, (row, sign) in enumerate(sides) for _ in range(sizes[row])]
    pattern = np.c_[pattern, curved.any(1), np.arange(len(pattern)) == 0]
    source, sign, pool = np.array(sorted(rows, key=lambda row: pattern[row[0]].sum())).T
    pools = np.full((len(sides), sizes[nonlinear].max(initial=1)), -1)
    for index, slots in enumerate(pools):
        members = np.flatnonzero(pool == index)
        slots[: members.size] = members

    widths, counts = np.r_[0, pattern[source].sum(1)], np.arange(source.size + 1)
    narrow = np.argmin(_GATHER_COST * widths * counts - pattern.shape[1] * counts)
    columns = np.argsort(~pattern[source[:narrow]], axis=1, kind="stable")[:, : max(widths[narrow], 1)]
    seeds, dense = _colours(pattern[nonlinear, :-ADDED], model, derivatives)
    found = Schema(
        model=model,
        derivatives=derivatives,
        pattern=pattern,
        nonlinear=nonlinear,
        is_curved=np.asarray(curved.any(0)),
        source=source,
        sign=sign,
        pools=pools,
        columns=columns,
        seeds=seeds,
        dense=dense,
        claims=claimed,
    )
    return found if found.numbers <= _MOST_NUMBERS else None


def _patterns(model: Model) -> tuple[np.ndarray, np.ndarray, tuple[Claim, ...]]:
    """For each function, the masks of the variables that it depends on, and in which it is nonlinear."""
    (x, args), shape = model.shapes, (1 + model.count, model.size)
    function, everything = functools.partial(values, model), np.ones(shape, bool)
    if not supports(model, "forward"):
        return everything, everything, ()

    def slopes(x: Array, data: Any) -> Array:
        return jax.jvp(lambda x: function(x, data[1]), (x,), (data[0],))[1]

    first, hidden = sparsity.pattern(function, x, args), sparsity.hidden_curvature(function, x, args)
    try:
        second = sparsity.pattern(slopes, x, (x, args))
    except Exception:  # each library refuses a second derivative with an error of its own
        second = None
    sloped, bent, broken = (
        everything if each is None else each.mask(shape) for each in (first, second, hidden)
    )
    curved, claimed = (sloped & bent) | broken, []
    if first is not None:
        claimed.append(claims.sparse_jacobian(model, compression.of_jacobian(first, *shape)))
    if (linear := np.flatnonzero(~curved.any(1))).size:
        claimed.append(claims.linear(model, linear))
    return sloped | broken, curved, tuple(claimed)


def _colours(pattern: np.ndarray, model: Model, derivatives: str) -> tuple[np.ndarray, np.ndarray]:
    """The seeds for the rows of this `pattern`, and the mask of those that are cheaper to take one by one."""
    widths = pattern.sum(1)
    limits = np.unique(np.r_[0, widths])
    limit = limits[np.argmin(limits + _COLOURS_PER_PASS * (widths[None] > limits[:, None]).sum(1))]
    dense = (widths > limit) | (derivatives == "reverse" or not supports(model, "forward"))
    rows, columns = np.nonzero(pattern & ~dense[:, None])
    compressed = compression.of_jacobian(Pattern(rows, columns, np.flatnonzero(dense)), *pattern.shape)
    return compressed.seeds, dense
