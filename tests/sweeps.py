"""Sweeps of which `make test` runs only some cases."""

import pytest


def slow_but(cases, *kept):
    """Parameters that are marked as slow, except those that are `kept`. A tuple is several parameters."""
    assert all(case in cases for case in kept)
    return [
        pytest.param(
            *case if isinstance(case, tuple) else [case], marks=() if case in kept else pytest.mark.slow
        )
        for case in cases
    ]
