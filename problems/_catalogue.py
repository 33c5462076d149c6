"""Look-up by name."""

import functools

from jaxal._base.names import unknown
from jaxal._problem.problem import Problem
from jaxal.problems import _cec2006, _em, _engineering, _fronts, _hock_schittkowski
from jaxal.problems._suite import Entry, Info

_SUITES = {each.SUITE.name: each.SUITE for each in (_cec2006, _hock_schittkowski, _engineering, _em, _fronts)}
_ENTRIES = {name: entry for suite in _SUITES.values() for name, entry in suite.entries.items()}


def get(name: str) -> Problem:
    """The problem of this name: the same object each time. An unknown name is a `ValueError`."""
    return _built(_entry(name))


def info(name: str) -> Info:
    """The source and best known solution of the problem of this name."""
    return _entry(name).info


def names(suite: str | None = None) -> list[str]:
    """The names of the problems of one suite, or of all that `solve` takes: all but the "fronts"."""
    if suite is None:
        return [name for name, entry in _ENTRIES.items() if not entry.info.ideal]
    if suite not in _SUITES:
        raise ValueError(unknown("suite", suite, _SUITES))
    return list(_SUITES[suite].entries)


def suites() -> list[str]:
    """The names of the suites."""
    return list(_SUITES)


def _entry(name: str) -> Entry:
    if name not in _ENTRIES:
        # By spelling alone "g7" is as near to "g17" as to "g07".
        padded = str(name).lower().replace("g", "g0")
        raise ValueError(unknown("problem", name, [padded] if padded in _ENTRIES else _ENTRIES))
    return _ENTRIES[name]


@functools.cache
def _built(entry: Entry) -> Problem:
    return entry.build()
