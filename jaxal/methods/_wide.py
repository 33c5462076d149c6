"""The default method's form for an accelerator."""

from jaxal._derivatives.jacobians import choose_mode
from jaxal._problem.kinks import convex_kinks, is_smooth
from jaxal._problem.model import Model
from jaxal._run.local import Local
from jaxal._run.method import Method
from jaxal.local import SQP
from jaxal.local._interior.structure import SMALL
from jaxal.local._newton import WideNewton
from jaxal.outer import Scaled

# A small problem costs an accelerator by its launches, so these take no longer than one place would.
_PLACES = 32


def widened(method: Method, model: Model) -> Method:
    """The method with Newton searches that go in step in place of SQP, if they suit a problem without grids.

    They do not where a kink may hold the optimum: the Hessian is blind to it, while SQP learns its curvature.
    """
    sqp = method.local
    if (
        type(sqp) is not SQP
        or sqp.derivatives != "auto"
        or type(method.outer) is not Scaled
        or method.interleave
    ):
        return method
    if model.size > SMALL or choose_mode(model) == "finite" or convex_kinks(model):
        return method
    places = max(_PLACES, method.starts)
    wide = WideNewton(places=places, searches_per_round=method.starts, max_iterations=sqp.max_iterations)
    return method.replace(local=wide, starts=places)


def finisher(wide: WideNewton, model: Model) -> Local | None:
    """SQP, for a best point that may lie on a kink which the trace does not show to be convex."""
    return None if is_smooth(model) else SQP(max_iterations=wide.max_iterations)
