"""All that rests on how XLA runs a program on CPU, which it does not document. No result depends on it.

A step of a small problem is hundreds of operations on tiny arrays, and XLA's runtime spends about 50 ns
to dispatch each. A call marked by `as_one_kernel` is compiled to a single native function instead, loops
and branches included.

XLA runs operations on a pool of one thread a core. A LAPACK call on a large batch of matrices hands shares
of it to that pool, and waits for them. If every thread is in such a call, none is left for the shares, and
the process hangs. `safe_lapack` keeps each call below the size at which it is shared out.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax import lax

from jaxal._base.jaxprs import CALLS, Operation, evaluate, rewritten
from jaxal._base.pytree import zeros

try:
    from jax.experimental.xla_metadata import set_xla_metadata

    _CAN_MARK = True
except ImportError:  # the module is experimental, and only speed depends on it
    _CAN_MARK = False

T = TypeVar("T")

ONE_KERNEL_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library fusions cannot stand inside a marked call
    "xla_backend_optimization_level": 1,  # compiles a quarter faster than the default, and still vectorises
}
if jax.__version_info__ < (0, 11):  # later releases have only the emitters that take twice as long to compile
    ONE_KERNEL_OPTIONS["xla_cpu_use_fusion_emitters"] = False

# What XLA's single-function emitter handles. It lacks sort, scatter, FFT, LAPACK and callbacks.
_PLAIN_NAMES = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy cos cosh cumsum
    custom_jvp_call div dot_general dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1
    floor gather ge gt integer_pow iota is_finite le log log1p logistic lt max min mul ne neg nextafter
    not optimization_barrier or pad platform_index pow random_bits random_fold_in random_seed random_split
    random_unwrap random_wrap reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while
    xla_metadata_value xor
"""
_PLAIN = frozenset([*_PLAIN_NAMES.split(), *CALLS])
# That emitter multiplies matrices by plain loops, which lose to the library above about this many products.
LARGEST_PRODUCT = 30_000
# From this release on one product of matrices makes XLA ignore the mark, and the whole call is dispatched.
_REFUSES_PRODUCTS = jax.__version_info__ >= (0, 12)

_LIBRARY_REDUCTION = 4096  # numbers, from which XLA's default options hand a reduction to a library
FIRST_UNTRIED = (0, 13)  # release of JAX, which may draw that line elsewhere

# jaxlib shares a batch out from this many operations on (`GetLapackBatchChunkSize` in lapack_kernels.cc).
_SHARED_WORK = 200_000
# Bounds on its estimates, in units of rows x columns x the lesser of the two. It counts up to 6 for a direct
# method on complex numbers, and up to 30 for an iterative one.
_LAPACK_WORK = {
    **dict.fromkeys(("cholesky", "geqp3", "geqrf", "lu", "qr", "triangular_solve", "tridiagonal_solve"), 8),
    **dict.fromkeys(("eig", "eigh", "hessenberg", "householder_product", "ormqr", "schur", "svd"), 40),
    "tridiagonal": 40,
}


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, those of its loops, branches and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jex.jaxprs_in_params(equation.params):
            yield from equations(inner)


def is_plain(equation: Any) -> bool:
    """Whether this is arithmetic, indexing or control flow of JAX's own."""
    return equation.primitive.name in _PLAIN


def fits_one_kernel(equation: Any) -> bool:
    """Whether this may stand in a marked call."""
    if equation.primitive.name == "dot_general":
        (contracted, _), (batch, _) = equation.params["dimension_numbers"]
        left, right = (operand.aval for operand in equation.invars)
        if min(left.ndim, right.ndim) > 1 or batch:
            depth = math.prod(left.shape[axis] for axis in contracted)
            return equation.outvars[0].aval.size * depth <= LARGEST_PRODUCT
    return is_plain(equation)


def for_any_program(closed: Any) -> Any | None:
    """A closed jaxpr whose marked calls compile without `ONE_KERNEL_OPTIONS`; None if there is none.

    A caller's `jit` has XLA's default options, which hand matrix products and large reductions to a library.
    """

    def fits(equation: Any) -> bool:
        reduces = equation.primitive.name.startswith(("reduce", "dot", "cum"))
        is_large = reduces and any(operand.aval.size >= _LIBRARY_REDUCTION for operand in equation.invars)
        return fits_one_kernel(equation) and not is_large

    can_mark = _CAN_MARK and jax.__version_info__ < FIRST_UNTRIED
    return (
        rewritten(closed, _by_outer_products)
        if can_mark and all(map(fits, equations(closed.jaxpr)))
        else None
    )


def _by_outer_products(equation: Any) -> Operation | None:
    """A rule for `rewritten`: a product of matrices becomes a loop over the axes that it contracts."""
    if equation.primitive.name != "dot_general":
        return None
    (contracted, batch), result = equation.params["dimension_numbers"], equation.outvars[0].aval
    sides = zip(equation.invars, contracted, batch, strict=True)
    if not contracted[0] or any(v.aval.ndim == len(summed) + len(kept) for v, summed, kept in sides):
        return None

    def product(*operands: Any) -> list[Any]:
        terms = []
        for operand, summed, kept in zip(operands, contracted, batch, strict=True):
            front = jnp.moveaxis(operand, (*summed, *kept), range(len(summed) + len(kept)))
            terms.append(lax.collapse(front, 0, len(summed)).astype(result.dtype))
        outer = ((), ()), (tuple(range(len(batch[0]))),) * 2

        def add(total: Any, pair: list[Any]) -> tuple[Any, None]:
            return total + lax.dot_general(pair[0], pair[1], outer), None

        return [lax.scan(add, zeros(result), terms)[0]]

    return product


def as_one_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function`, as one kernel if all its operations allow it. Compile with `ONE_KERNEL_OPTIONS`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if not (_CAN_MARK and all(map(fits_one_kernel, equations(closed.jaxpr)))):
        return evaluate(closed, shapes, *arguments)
    if _REFUSES_PRODUCTS:
        closed = rewritten(closed, _by_outer_products)
    jaxpr = closed.jaxpr
    # What only passes through stays outside, where it is not copied.
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *jax.tree.leaves(arguments)], strict=True)
    )
    read = {v for equation in jaxpr.eqns for v in equation.invars if isinstance(v, jex.Var)}
    given = [v for v in known if v in read]
    made = list(dict.fromkeys(v for v in jaxpr.outvars if isinstance(v, jex.Var) and v not in known))
    inner = jex.Jaxpr([], given, made, jaxpr.eqns, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
    carried = _carried(inner)

    @jax.jit
    def kernel(filled: list[Any]) -> tuple[list[Any], list[Any]]:
        # XLA aborts the process if a marked call has a parameter that nothing reads, which its own
        # simplifications can bring about. So any that might be is also an output, and no empty one is passed.
        rest = iter(filled)
        operands = [next(rest) if v.aval.size else jnp.zeros(v.aval.shape, v.aval.dtype) for v in given]
        kept = [x for x, v in zip(operands, given, strict=True) if v.aval.size and v not in carried]
        return lax.optimization_barrier((jax.core.eval_jaxpr(inner, [], *operands), kept))

    # Without the barrier XLA copies a constant operand into the call, and leaves its parameter unread.
    results = kernel(lax.optimization_barrier([known[v] for v in given if v.aval.size]))
    # The mark lands on the operation that made these values: the call.
    outputs, _ = lax.optimization_barrier(
        set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    )
    known |= dict(zip(made, outputs, strict=True))
    leaves = (jnp.asarray(v.val) if isinstance(v, jex.Literal) else known[v] for v in jaxpr.outvars)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _carried(jaxpr: Any) -> set[Any]:
    """The variables that become results if no loop makes a turn. They are read, and change in place."""
    carried = {v for v in jaxpr.outvars if isinstance(v, jex.Var)}
    for equation in reversed(jaxpr.eqns):
        if equation.primitive.name == "while":
            pairs = zip(reversed(equation.invars), reversed(equation.outvars), strict=False)
            carried |= {first for first, last in pairs if last in carried and isinstance(first, jex.Var)}
    return carried


def once(function: Callable[[], T]) -> T:
    """Compute `function()` into memory.

    On CPU, XLA copies a chain of cheap operations into each kernel that reads its result, which can cost
    ten times the chain. It drops optimisation barriers before it fuses, but it does not fuse across a branch.
    """
    shapes = []

    def traced() -> T:
        shapes.append(jax.tree.map(jax.typeof, result := function()))
        return result

    return lax.switch(_hidden_zero(), [traced, lambda: zeros(shapes[-1])])


@jax.jit
def _hidden_zero() -> jax.Array:
    """A zero that XLA sees through, and so drops the branch, on every platform but CPU."""
    return lax.platform_dependent(
        cpu=lambda: lax.optimization_barrier(jnp.int32(0)), default=lambda: jnp.int32(0)
    )


def safe_lapack(equation: Any) -> Operation | None:
    """A rule for `rewritten`: on CPU, a LAPACK call takes a large batch in small ones, and always ends."""
    if (factor := _LAPACK_WORK.get(equation.primitive.name)) is None:
        return None
    shapes = [operand.aval.shape for operand in equation.invars]
    axes = max(map(len, shapes)) - 2
    batch, matrices = shapes[0][:axes], [shape[axes:] for shape in shapes]
    # A triangular solve costs by its right-hand sides, which are often far smaller than its matrix.
    counted = matrices[1:] if equation.primitive.name == "triangular_solve" else matrices
    work = factor * max(map(math.prod, counted)) * min(matrices[0])
    count = math.prod(batch)
    shared, endless = count > 1 and count * work >= _SHARED_WORK, equation.primitive.name == "svd"
    if not (shared or endless):
        return None

    def whole(*operands: Any) -> list[Any]:
        return jax.tree.leaves(equation.primitive.bind(*operands, **equation.params))

    def on_cpu(*operands: Any) -> list[Any]:
        if endless:  # LAPACK's SVD refuses a NaN, but iterates for ever on an infinity
            operands = (jnp.where(jnp.isfinite(operands[0]), operands[0], jnp.nan),)
        if not shared:
            return whole(*operands)
        rows = [operand.reshape(count, *shape) for operand, shape in zip(operands, matrices, strict=True)]
        width = (_SHARED_WORK - 1) // work
        results = lax.map(lambda row: whole(*row), rows, batch_size=width if width > 1 else None)
        return [result.reshape(batch + result.shape[1:]) for result in results]

    return functools.partial(lax.platform_dependent, cpu=on_cpu, default=whole)
