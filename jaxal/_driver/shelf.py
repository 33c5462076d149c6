"""Where a checkpoint is kept: in a file of its own, or beside those of a sweep's other batches."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jaxal._base.atomic import remove_drafts
from jaxal._base.warn import warn
from jaxal._driver.identity import LEFT_OUT, digest, identity
from jaxal._result import archive
from jaxal._result.job import Job

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


class Shelf(Protocol):
    """The place of one checkpoint. Making one refuses a file of other arguments, before anything compiles.

    Attributes:
        header, arrays: What was there. Both are empty if nothing was.
        has_grown: Whether the call has a larger budget than the one that wrote them.
    """

    path: Path
    header: Header
    arrays: Arrays
    has_grown: bool

    def write(self, header: Header, arrays: Arrays) -> None:
        """Replace the checkpoint atomically."""


def refusal(path: Path, what: str) -> ValueError:
    """The error for a file of another call."""
    return ValueError(
        f"the checkpoint {path} is of another call: it differs in {what}; "
        "repeat that call, give another path, or delete the file to start afresh"
    )


def _open(path: Path, kind: str, newest: int) -> tuple[int, Header, Arrays]:
    """The version, header and arrays of a file. The last two are empty if there is none yet."""
    remove_drafts(path)
    if not path.exists():
        if not os.access(path.parent, os.W_OK):
            raise ValueError(f"checkpoint is {path}, but {path.parent} is no folder that can be written to")
        return newest, {}, {}
    version, header, arrays = archive.read(path, kind, newest=newest)
    if not isinstance(header, dict) or not isinstance(header.get("call"), dict):
        raise archive.damaged(path, kind)
    return version, header, arrays


def _require_same(path: Path, stored: Header, call: Header) -> None:
    if differing := [name for name, value in call.items() if stored.get(name) != value]:
        raise refusal(path, " and ".join(differing))


class SolveFile:
    """The file of one solve."""

    KIND, VERSION = "checkpoint", 4

    def __init__(self, path: Path, job: Job) -> None:
        self.path, self._call, self.has_grown = path, identity(job), False
        version, self.header, self.arrays = _open(path, self.KIND, self.VERSION)
        if not self.header:
            return
        if version < 3:  # those files have no count of failures, and mark no copies
            if not {"runs.x", "runs.nfev"} <= self.arrays.keys():
                raise archive.damaged(path, self.KIND)
            x, nfev = self.arrays["runs.x"], self.arrays["runs.nfev"]
            self.arrays |= {
                "runs.failed.nfev": 0 * nfev,
                "runs.failed.x": x + np.nan,
                "runs.is_copy": nfev < 0,
            }
        stored = self.header["call"]
        if stored.get(LEFT_OUT) is None:  # before version 4 all runs were independent, and they go on so
            self._call[LEFT_OUT] = None
        if isinstance(budget := stored.get("max_evals"), int) and budget < self._call["max_evals"]:
            self.has_grown, stored = True, stored | {"max_evals": self._call["max_evals"]}
        _require_same(path, stored, self._call)

    def write(self, header: Header, arrays: Arrays) -> None:
        """Replace the file atomically."""
        header = {"release": header["release"], "call": self._call} | header
        archive.write(self.path, self.KIND, self.VERSION, header, arrays)


class SweepFile:
    """The file of a sweep, which holds a checkpoint for each batch that has begun.

    Args:
        jobs: That of each setting.
        batches: The settings that run together, by their indices.
    """

    KIND, VERSION = "sweep checkpoint", 1

    def __init__(self, path: Path, jobs: Sequence[Job], batches: Sequence[list[int]]) -> None:
        calls = list(map(identity, jobs))
        self.path = path
        columns = {name: [call[name] for call in calls] for name in calls[0]}
        # As in a solve's file, None stands for an argument that is not used, so that one may be added.
        self._call = {
            name: None if all(value is None for value in column) else digest(column)
            for name, column in columns.items()
        }
        self._kept: dict[int, tuple[Header, Arrays]] = {}  # by the batch's first setting
        _, header, arrays = _open(path, self.KIND, self.VERSION)
        if header:
            _require_same(path, {"grid": header.get("settings")}, {"grid": len(jobs)})
            _require_same(path, header["call"], self._call)
            try:
                self._sort(header["batches"], arrays, batches)
            except (KeyError, TypeError, ValueError) as error:
                raise archive.damaged(path, self.KIND) from error
        self._count = len(jobs)
        if lost := len(header.get("batches", ())) - len(self._kept):
            warn(f"{path} has the settings in other batches than this call; {lost} of them begin again")

    def _sort(self, headers: list[Header], arrays: Arrays, batches: Sequence[list[int]]) -> None:
        self._kept = {each["settings"][0]: (each, {}) for each in headers if each["settings"] in batches}
        for name, array in arrays.items():
            first, own = name.split("/", 1)
            if int(first) in self._kept:
                self._kept[int(first)][1][own] = array

    def shelf(self, batch: list[int]) -> Shelf:
        """The place of one batch."""
        return _BatchShelf(self, batch, *self._kept.get(batch[0], ({}, {})))

    def write(self, batch: list[int], header: Header, arrays: Arrays) -> None:
        """Replace the file atomically, with this as the checkpoint of one batch."""
        self._kept[batch[0]] = {"settings": batch} | header, arrays
        headers = [each for each, _ in self._kept.values()]
        whole = {"call": self._call, "settings": self._count, "batches": headers}
        named = {f"{first}/{name}": a for first, (_, own) in self._kept.items() for name, a in own.items()}
        archive.write(self.path, self.KIND, self.VERSION, whole, named)


class _BatchShelf:
    has_grown = False

    def __init__(self, file: SweepFile, batch: list[int], header: Header, arrays: Arrays) -> None:
        self.path, self.header, self.arrays = file.path, header, arrays
        self._file, self._batch = file, batch

    def write(self, header: Header, arrays: Arrays) -> None:
        self._file.write(self._batch, header, arrays)
