"""A journal on disk, which several processes may share."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxal._asktell.journal import Journal
from jaxal._base.atomic import FilePath, remove_drafts
from jaxal._result import archive

_KIND, _VERSION = "journal", 1


class JournalFile:
    """The file of one loop.

    Args:
        call: The arguments that a file must have been written with, in JSON's types.
        max_evals: The budget, unless it `inherits` that of the file.
    """

    def __init__(self, path: FilePath, call: dict[str, Any], max_evals: int, *, inherits: bool) -> None:
        self._inherits = inherits
        self._path, self._call, self.max_evals = Path(path).resolve(), json.loads(json.dumps(call)), max_evals
        self._seen: tuple[int, ...] | None = None

    def open(self, empty: Journal) -> Journal:
        """The file's journal. A file that does not exist is made, so that a bad path shows at once."""
        if not self._path.exists():
            if not os.access(self._path.parent, os.W_OK):
                raise ValueError(
                    f"checkpoint is {self._path}, but {self._path.parent} is no folder that can be written to"
                )
            with self.locked():
                if not self._path.exists():
                    self.write(empty)
        return self.news() or empty

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes from writing. The lock ends with its process, however that ends."""
        with self._path.with_name(f".{self._path.name}.lock").open("ab") as lock:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def news(self) -> Journal | None:
        """The journal, if the file has changed since the last look."""
        if (stamp := self._stamp()) in (None, self._seen):
            return None
        _, header, arrays = archive.read(self._path, _KIND, newest=_VERSION)
        try:
            differing = [name for name, value in self._call.items() if header["call"][name] != value]
            names = header["names"] and (tuple(header["names"][0]), tuple(header["names"][1]))
            journal = Journal(arrays["x"], arrays["values"], arrays["events"], names, header["since"])
            budget = header["max_evals"] if self._inherits else self.max_evals
        except (LookupError, TypeError) as error:
            raise archive.damaged(self._path, _KIND) from error
        if differing:
            raise ValueError(
                f"the checkpoint {self._path} is of another loop: it differs in {' and '.join(differing)}; "
                "repeat the arguments of that loop, or give another path"
            )
        self._seen, self.max_evals = stamp, budget
        return journal

    def write(self, journal: Journal) -> None:
        """Replace the file, while it is `locked`."""
        remove_drafts(self._path)
        header = {
            "call": self._call,
            "max_evals": self.max_evals,
            "names": journal.names,
            "since": journal.since,
        }
        arrays = {"x": journal.x, "values": journal.values, "events": journal.events}
        archive.write(self._path, _KIND, _VERSION, header, arrays)

    def _stamp(self) -> tuple[int, ...] | None:
        """Every event makes the file longer, so a coarse clock hides none."""
        try:
            with self._path.open("rb") as file:  # a network's file system looks again only on opening
                found = os.fstat(file.fileno())
        except FileNotFoundError:
            return None
        return found.st_ino, found.st_mtime_ns, found.st_size
