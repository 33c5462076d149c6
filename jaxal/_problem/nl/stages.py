"""A graph evaluated as a few array operations.

A stage computes many nodes of one operator: one gather for each operand, and one operation. A node's depth is
its longest path up to an output. Of the nodes whose operands are known, the deepest chooses the next stage's
operator, and all the others with that operator join it. So there is at most a stage for each depth and
operator, whatever the size of the model.

Sums are padded to a common length and reduced, because a scatter cannot be part of a single CPU kernel; those
of very unlike lengths get separate stages. All indices are constants, so the program shows its sparsity.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._base.arrays import take
from jaxal._problem.nl import operators
from jaxal._problem.nl.graph import Graph

_FREE_PADDING = 256  # so many idle entries cost less than a further stage does


class _Gather(NamedTuple):
    """The positions of some nodes in the concatenation of the blocks that hold them."""

    blocks: list[int]
    positions: np.ndarray

    def __call__(self, values: list[Array]) -> Array:
        return take(jnp.concatenate([values[block] for block in self.blocks]), jnp.asarray(self.positions))


class _Stage(NamedTuple):
    operator: str
    operands: list[_Gather]
    weights: np.ndarray


def schedule(graph: Graph, outputs: Sequence[int]) -> list[list[int]]:
    """The nodes of each stage, in order. Constants and nodes that no output needs are left out."""
    depths = dict.fromkeys(outputs, 0)
    users, waiting = defaultdict(list), {}
    for number, node in reversed(graph.nodes.items()):
        if number in depths and node.operands:
            computed = [n for n in node.operands if n in graph.nodes and graph.nodes[n].operands]
            waiting[number] = len(computed)
            for operand in computed:
                users[operand].append(number)
                depths[operand] = max(depths.get(operand, 0), depths[number] + 1)

    stages: list[list[int]] = []
    ready: dict[str, list[int]] = defaultdict(list)
    deepest: dict[str, int] = defaultdict(int)
    released = [number for number, count in waiting.items() if not count]
    while released or ready:
        for number in released:
            operator = graph.nodes[number].operator
            ready[operator].append(number)
            deepest[operator] = max(deepest[operator], depths[number])
        operator = max(deepest, key=deepest.__getitem__)
        del deepest[operator]
        group, released = sorted(ready.pop(operator)), []
        stages += _of_like_length(graph, group)
        for user in (user for number in group for user in users[number]):
            waiting[user] -= 1
            if not waiting[user]:
                released.append(user)
    return stages


def _of_like_length(graph: Graph, numbers: list[int]) -> Iterator[list[int]]:
    """Part a group wherever padding to its longest node would more than double the work."""
    stage: list[int] = []
    longest = entries = 0
    for number in sorted(numbers, key=lambda number: -len(graph.nodes[number].operands)):
        length = len(graph.nodes[number].operands)
        if longest * (len(stage) + 1) > 2 * (entries + length) + _FREE_PADDING:
            yield stage
            stage, longest, entries = [], 0, 0
        stage.append(number)
        longest, entries = max(longest, length), entries + length
    yield stage


class Stages:
    """The values of a graph's `outputs` as a function of its variables, by the stages of a `schedule`."""

    def __init__(self, graph: Graph, outputs: Sequence[int], stages: list[list[int]]) -> None:
        constants = graph.constants()
        self._constants = np.array(list(constants.values()))
        blocks = [list(range(graph.variables)), list(constants), *stages]
        self._sizes = np.array([len(block) for block in blocks])
        self._block, self._position = np.zeros((2, graph.variables + len(graph.nodes)), np.int32)
        for block, numbers in enumerate(blocks):
            self._block[numbers], self._position[numbers] = block, np.arange(len(numbers))
        self._stages = [self._stage(graph, numbers) for numbers in stages]
        self._outputs = self._gather(np.array(outputs))

    def __call__(self, x: Array) -> Array:
        guarded = operators.guarded({stage.operator for stage in self._stages})
        values = [x, jnp.asarray(self._constants, x.dtype)]
        for operator, gathers, weights in self._stages:
            operands = [gather(values) for gather in gathers]
            scales = jnp.asarray(weights, x.dtype)
            values.append(operators.differentiable(operator, operands, scales, guard=operator in guarded))
        return self._outputs(values)

    def _stage(self, graph: Graph, numbers: list[int]) -> _Stage:
        nodes = [graph.nodes[number] for number in numbers]
        operator, longest = nodes[0].operator, nodes[0]
        operands = np.empty((len(longest.operands), len(nodes)), int)
        weights = np.zeros((len(longest.weights), len(nodes)))
        for column, node in enumerate(nodes):
            # A sum is padded with 0 x 1, since 0 times an operand could be NaN; min and max by repetition.
            operands[:, column] = graph.one if operator == "sum" else node.operands[0]
            operands[: len(node.operands), column] = node.operands
            weights[: len(node.weights), column] = node.weights
        rows = [operands] if operator in operators.REDUCTIONS else operands
        return _Stage(operator, [self._gather(row) for row in rows], weights)

    def _gather(self, numbers: np.ndarray) -> _Gather:
        blocks, which = np.unique(self._block[numbers], return_inverse=True)
        starts = np.cumsum(self._sizes[blocks]) - self._sizes[blocks]
        return _Gather(blocks.tolist(), (starts[which] + self._position[numbers]).astype(np.int32))
