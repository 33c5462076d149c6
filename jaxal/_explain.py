"""What a call would do, without making it."""

import inspect
from typing import Any

from jaxal._backends.placement import without_mesh
from jaxal._base.names import unknown
from jaxal._prepare import plan_call
from jaxal._problem.problem import Problem
from jaxal._run.method import Method
from jaxal._solve import solve
from jaxal.methods._explanation import Explanation


@without_mesh
def explain(problem: Problem, method: str | Method = "auto", **options: Any) -> Explanation:
    """The plan of `solve(problem, method, **options)`, with a reason for each choice.

    It traces the model, but neither evaluates it nor compiles a solver. The plan prints as a table.

    Example:
        >>> plan = explain(Problem(lambda x: x @ x, lower=[-5, -5], upper=[5, 5], integer=True))
        >>> plan.search.choice, plan.branching.choice
        ('SQP', 'branch and bound')
    """
    known = list(inspect.signature(solve).parameters)[2:]
    for name in options.keys() - known:
        raise TypeError(unknown("option of solve", name, known))
    planned = options.keys() & inspect.signature(plan_call).parameters.keys()
    return plan_call(problem, method, **{name: options[name] for name in planned}).choice.explanation
