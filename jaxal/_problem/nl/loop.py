"""A graph evaluated a node at a time in one compiled loop, for models too deep to be unrolled in stages.

A long recurrence has a stage for every step, and each adds to the time to compile. Here the nodes are data:
each turn reads three values from a tape, switches on the operator and writes one value. A reduction becomes a
chain of nodes of two operands each. The loop hides the model's sparsity.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxal._base.arrays import take
from jaxal._problem.nl import operators
from jaxal._problem.nl.graph import Graph, Node

_MOST_OPERANDS = 3  # those of "where"


class Loop:
    """The values of a graph's `outputs` as a function of its variables, by the nodes of a `schedule`."""

    def __init__(self, graph: Graph, outputs: Sequence[int], stages: list[list[int]]) -> None:
        constants = graph.constants()
        self._constants = np.array(list(constants.values()))
        positions = {
            number: position for position, number in enumerate([*range(graph.variables), *constants])
        }
        start = len(positions)
        steps: list[Node] = []
        for number in (number for stage in stages for number in stage):
            operator, operands, weights = graph.nodes[number]
            read = [positions[operand] for operand in operands]
            if operator in operators.REDUCTIONS:
                partial = positions[graph.one] if operator == "sum" else read[0]  # a sum begins with 0 x 1
                for k, position in enumerate(read):
                    scales = float(k > 0), weights[k] if weights else 1
                    steps.append(Node(operator, (partial, position), scales))
                    partial = start + len(steps) - 1
            else:
                steps.append(Node(operator, tuple(read), (1, 1)))
            positions[number] = start + len(steps) - 1
        self._arities = {step.operator: len(step.operands) for step in steps}
        codes = {operator: code for code, operator in enumerate(self._arities)}
        self._codes = np.array([codes[step.operator] for step in steps], np.int32)
        padded = [(step.operands * _MOST_OPERANDS)[:_MOST_OPERANDS] for step in steps]
        self._operands = np.array(padded, np.int32)
        self._weights = np.array([step.weights for step in steps], float)
        self._written = np.arange(start, start + len(steps), dtype=np.int32)
        self._outputs = np.array([positions[output] for output in outputs], np.int32)

    def __call__(self, x: Array) -> Array:
        guarded = operators.guarded(self._arities)

        def branch(operator: str, operands: list[Array], weights: Array) -> Array:
            operands = operands[: self._arities[operator]]
            operands = [jnp.stack(operands)] if operator in operators.REDUCTIONS else operands
            return operators.differentiable(operator, operands, weights, guard=operator in guarded)

        branches = [functools.partial(branch, operator) for operator in self._arities]

        def step(tape: Array, node: tuple[Any, ...]) -> tuple[Array, None]:
            code, positions, weights, written = node
            operands = [take(tape, position) for position in positions]
            value = lax.switch(code, branches, operands, weights).astype(tape.dtype)
            return lax.dynamic_update_index_in_dim(
                tape, value, written, 0, allow_negative_indices=False
            ), None

        tape = jnp.concatenate([x, self._constants.astype(x.dtype), jnp.zeros(len(self._codes), x.dtype)])
        nodes = self._codes, self._operands, self._weights.astype(x.dtype), self._written
        return take(lax.scan(step, tape, nodes)[0], jnp.asarray(self._outputs))
