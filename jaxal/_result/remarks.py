"""What a result knows beside its answer: what ran, where the model failed, and which runs are copies."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

_TEXT_BYTES = 240


class Remarks(NamedTuple):
    """Text is held as arrays, since results that differed in a static field could not be stacked."""

    ran: Array  # the plan in one line
    failed: Array  # each run's count of evaluations at which the model was not finite
    failed_at: Array  # one such point, flat; NaN if there is none
    failure: Array  # what the model's library said there
    is_copy: Array  # for each run, whether it was cut off with only what the search from `x0` found


@dataclasses.dataclass(frozen=True, eq=False)
class Failures:
    """The evaluations at which the model gave NaN or an infinity, or raised an exception that was caught.

    Attributes:
        count: How many there were, in all runs together.
        x: One such point, in the structure of the variables; NaN if there is none.
        message: What the model's library or the exception said there. It is empty if there was nothing, and
            for a solve under a JAX transformation.
    """

    count: Any
    x: Any
    message: Any


def encoded(text: str) -> Any:
    """Text as an array of a fixed length."""
    data = " ".join(text.split()).encode(errors="replace")
    data = data if len(data) <= _TEXT_BYTES else data[: _TEXT_BYTES - 3] + b"..."
    return np.frombuffer(data.ljust(_TEXT_BYTES), np.uint8)


def decoded(array: Any) -> Any:
    """The text again, or an array of texts for a batch."""
    rows = np.asarray(array).astype(np.uint8)
    texts = [row.tobytes().decode(errors="ignore").strip() for row in rows.reshape(-1, rows.shape[-1])]
    return np.array(texts, object).reshape(rows.shape[:-1])[()]
