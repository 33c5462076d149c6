"""The options with which a CPU's run is compiled. Like `kernels` this rests on XLA's habits, for speed alone.

From JAX 0.12 on, XLA takes the loop over a run's phases for a small one, and makes it a single kernel, which
one core must compile.
"""

from typing import Any

import jax

from jaxal._base.kernels import FIRST_UNTRIED, ONE_KERNEL_OPTIONS, equations, fits_one_kernel

_APART = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


def compiled(traced: Any) -> Any:
    """A traced program whose phases are marked as kernels where they can be, compiled."""
    would_join = (0, 12) <= jax.__version_info__ < FIRST_UNTRIED and all(
        map(fits_one_kernel, equations(traced.jaxpr.jaxpr))
    )
    return traced.lower().compile(ONE_KERNEL_OPTIONS | (_APART if would_join else {}))
