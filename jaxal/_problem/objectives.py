"""Several objectives, a vector or a pytree, as one flat vector in the order written."""

from typing import Any

import jax
import numpy as np

from jaxal._problem.layout import Layout, label
from jaxal._problem.model import in_written_order


def count(tree: Any) -> int:
    """The numbers in a pytree."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def flatten(objective: Any, dtype: Any) -> tuple[Any, Layout]:
    """What the user's objective returned as a vector, and its structure."""
    tree = in_written_order(objective)
    layout = Layout.of_point(tree)
    return layout.flatten(tree, "objective", dtype, broadcast=False), layout


def names(layout: Layout) -> tuple[str, ...]:
    """A name for each objective: its key, or `fun[0]`, `fun[1]` and so on."""
    leaves = zip(layout.paths, layout.shapes, strict=True)
    return tuple(name for path, shape in leaves for name in label(path, shape, "fun"))


def maximised(maximize: Any, layout: Layout) -> np.ndarray:
    """The flat mask of the objectives to maximise. A dict may leave keys out."""
    try:
        mask = layout.flatten(maximize, "maximize", float, missing=0)
    except ValueError:
        raise ValueError(
            f"maximize is {maximize!r}, but the objectives are {', '.join(names(layout))}; "
            "give True or False for each, in the structure that the objective returns"
        ) from None
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"maximize is {maximize!r}; give a mask of True and False, not indices or signs")
    return mask != 0
