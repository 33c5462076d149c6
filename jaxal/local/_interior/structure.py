"""How a model's derivatives are taken and its Newton systems solved, settled before anything compiles.

    Jacobian       the sparse rows compressed, and the objective's and other dense rows in full;
    Hessian        compressed if it is sparse, else in full; L-BFGS if that is too costly or does not exist;
    factorisation  banded if that is much cheaper, else dense.

Work is estimated from the traces, in elementwise operations. The constants are estimates too, and choose
between ways that are all correct.
"""

import dataclasses
import functools

import numpy as np

from jaxal._derivatives import claims, compression, sparsity
from jaxal._derivatives.budget import DENSE, Passes
from jaxal._derivatives.claims import Claim
from jaxal._derivatives.compression import Compression
from jaxal._derivatives.jacobians import choose_mode, supports, values
from jaxal._derivatives.lagrangian import argument_shapes, hessian_product_work, lagrangian_gradient
from jaxal._derivatives.sparsity import Pattern
from jaxal._problem import analysis
from jaxal._problem.model import Model
from jaxal._problem.smoothing import smoothed
from jaxal.local._interior import lbfgs
from jaxal.local._interior.banded import Banded

HESSIANS = ("auto", "exact", "lbfgs")

SMALL = 50  # up to so many variables, dense arithmetic is as fast as any, and quicker to compile
_DENSE_SHARE = 1 / 8  # a row with this share of the variables is assembled faster by a matrix product
_BANDED_GAIN = 4  # a banded matrix must save this factor of the multiplications, since its blocks are small
# Dense rows outside a banded matrix cannot make up for its negative curvature, which slows the search. So
# up to this many variables an exact Hessian is factorised together with them.
_MOST_TOGETHER = 500
_LARGEST_BLOCK = 1 / 4  # of the variables: with fewer blocks, random starts soon try every combination
_QUASI_NEWTON_ITERATIONS = 10  # that do the work of one with exact Hessians, roughly
_CHEAP = 3e6  # about a millisecond: an exact Hessian that takes no longer is always worth having


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """The choices for one model.

    Attributes:
        model: What is differentiated. If `is_smoothed`, it takes the width of its kinks after its `args`.
        mode: "forward", "reverse" or "finite", for the dense rows.
        exact: Whether the Hessian is. It is then compressed by `hessian`, or dense if that is None.
        banded: None for a dense factorisation.
        claims: What all this takes for granted of the model.
    """

    model: Model
    is_smoothed: bool
    mode: str
    jacobian: Compression
    exact: bool
    hessian: Compression | None = None
    banded: Banded | None = None
    claims: tuple[Claim, ...] = ()

    @property
    def dense_rows(self) -> np.ndarray:
        """The constraints that `jacobian` leaves out."""
        return self.jacobian.dense

    @property
    def is_sparse(self) -> bool:
        """Whether the Hessian is, and most rows of the Jacobian."""
        return self.hessian is not None and 2 * self.dense_rows.size < self.model.count

    @functools.cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of the sparse Jacobian J whose products make those of Jᵀ D J."""
        return compression.pairs(self.jacobian.rows)

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of those products, and then of a compressed Hessian."""
        rows, columns = (self.jacobian.columns[each] for each in self.pairs)
        if self.hessian is None:
            return rows, columns
        return np.r_[rows, self.hessian.rows], np.r_[columns, self.hessian.columns]

    @functools.cached_property
    def blocks(self) -> np.ndarray | None:
        """Each variable's block, if the sparse entries show several that only a few shared variables join."""
        from scipy.sparse import coo_array, csgraph

        # A block cannot change alone under an equality that has many of the variables.
        if self.hessian is None or np.any(self.dense_rows >= len(self.model.ineq_names)):
            return None
        size = self.model.size
        rows, columns = np.unique(self.entries, axis=1)
        is_shared = np.bincount(rows, minlength=size) > _LARGEST_BLOCK * size
        kept = ~is_shared[rows] & ~is_shared[columns]
        graph = coo_array((np.ones(kept.sum()), (rows[kept], columns[kept])), (size, size))
        blocks = csgraph.connected_components(graph, directed=False)[1]
        return blocks if np.bincount(blocks).max() <= _LARGEST_BLOCK * size else None

    @property
    def passes(self) -> tuple[Passes, ...]:
        """Those of the Jacobian, and of an exact Hessian."""
        is_compressed = self.mode == "reverse" and (self.jacobian.rows.size or self.hessian is not None)
        first = len(self.jacobian.seeds) + 1 + self.dense_rows.size if is_compressed else DENSE
        return (first, DENSE if self.hessian is None else len(self.hessian.seeds))[: 1 + self.exact]

    @property
    def numbers(self) -> int:
        """About how many numbers a Newton system takes."""
        size = self.model.size
        matrix = size**2 if self.banded is None else self.banded.numbers
        return matrix + self._low_rank * (size + self._low_rank) + self.dense_rows.size * size

    @property
    def _low_rank(self) -> int:
        """The rows that are solved for apart from the factorisation."""
        return (self.banded is not None) * self.dense_rows.size + (not self.exact) * 2 * lbfgs.PAIRS

    @property
    def solving_work(self) -> float:
        """The work of one Newton system."""
        size, rank = self.model.size, self._low_rank
        if self.banded is None:
            multiplications = size**2 * (size / 6 + self.dense_rows.size + rank)
        else:
            multiplications = self.banded.multiplications(rank)
        multiplications += rank**2 * (size + rank)
        return multiplications / analysis.LIBRARY_SPEED + self.numbers + self.entries[0].size


@analysis.finding
def structure(model: Model, derivatives: str, hessian: str) -> Structure:
    """The choices for `InteriorPoint`'s options of these names."""
    asked = choose_mode(model, derivatives)
    if asked != "finite" and (smooth := smoothed(model)) is not None and supports(smooth, asked):
        first = _first_order(smooth, derivatives, is_smoothed=True)
        first = dataclasses.replace(first, claims=(claims.smoothing(model, smooth), *first.claims))
    else:
        first = _first_order(model, derivatives, is_smoothed=False)
    quasi_newton = _with_band(first)
    if hessian == "lbfgs":
        return quasi_newton
    if asked == "finite" or (product := hessian_product_work(first.model)) is None:
        if hessian == "exact":
            raise ValueError("hessian is 'exact', but JAX cannot differentiate this model twice; use 'auto'")
        return quasi_newton
    exact = _with_band(_second_order(first))
    products = model.size if exact.hessian is None else len(exact.hessian.seeds)
    passes = len(first.jacobian.seeds) + min(first.dense_rows.size + 1, model.size) + 1
    iteration = passes * 2 * analysis.work(analysis.trace(model).jaxpr) + quasi_newton.solving_work
    worth = _CHEAP + _QUASI_NEWTON_ITERATIONS * iteration
    if first.is_smoothed:  # no quasi-Newton method can follow the curvature of smoothed kinks
        worth *= _QUASI_NEWTON_ITERATIONS
    return exact if hessian == "exact" or products * product + exact.solving_work <= worth else quasi_newton


def _first_order(model: Model, derivatives: str, *, is_smoothed: bool) -> Structure:
    """The choices for the Jacobian alone."""
    x, (y, args) = argument_shapes(model)
    pattern = None
    if (
        y.size
        and _seeks_sparsity(model)
        and derivatives in ("auto", "forward")
        and supports(model, "forward")
    ):
        pattern = sparsity.pattern(lambda x, args: values(model, x, args)[1:], x, args)
    rows, columns, dense = pattern or sparsity.NO_ENTRIES._replace(dense=np.arange(y.size))
    dense = np.union1d(dense, np.flatnonzero(np.bincount(rows) > _DENSE_SHARE * model.size))
    kept = ~np.isin(rows, dense)
    jacobian = compression.of_jacobian(Pattern(rows[kept], columns[kept], dense), y.size, model.size)
    return Structure(
        model=model,
        is_smoothed=is_smoothed,
        mode=choose_mode(model, derivatives, outputs=1 + dense.size),
        jacobian=jacobian,
        exact=False,
        claims=(claims.sparse_jacobian(model, jacobian, first_row=1),) if dense.size < y.size else (),
    )


def _second_order(first: Structure) -> Structure:
    """The same with an exact Hessian, which is compressed if that pays."""
    model, full = first.model, dataclasses.replace(first, exact=True)
    if not (_seeks_sparsity(model) and supports(model, "reverse")):
        return full
    pattern = sparsity.pattern(
        lambda x, data: lagrangian_gradient(model, x, data)[0], *argument_shapes(model)
    )
    if pattern is None or pattern.dense.size > _DENSE_SHARE * model.size:
        return full
    hessian = compression.of_hessian(pattern, model.size)
    if len(hessian.seeds) >= model.size / 2:
        return full
    return dataclasses.replace(
        full, hessian=hessian, claims=(*first.claims, claims.sparse_hessian(model, hessian))
    )


def _seeks_sparsity(model: Model) -> bool:
    return model.size > SMALL and "sparsity" not in model.distrusted


def _with_band(dense: Structure) -> Structure:
    """The same with a banded factorisation, if that pays."""
    size = dense.model.size
    together = dense.hessian is None or (dense.dense_rows.size and size <= _MOST_TOGETHER)
    if size <= SMALL or (dense.exact and together):
        return dense
    banded = dataclasses.replace(dense, banded=Banded.of(*dense.entries, size))
    return banded if _BANDED_GAIN * banded.solving_work <= dense.solving_work else dense
