"""Compiled programs kept on disk, so that another process neither traces nor compiles them.

JAX's own cache would spare only the compiling, and cannot be turned on without changing a global setting.
An entry is code that is run, so it is read only if nobody else could have written it. Whatever goes wrong
costs a compilation, and nothing else.
"""

import contextlib
import hashlib
import os
import pickle
import secrets
import stat
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxal._base import compilation_cache, fingerprints
from jaxal._base.atomic import replacing

_MOST_BYTES = 2**29  # a few hundred programs
_CHECKSUM_BYTES = 32
_USER = os.getuid() if hasattr(os, "getuid") else None  # on Windows a profile's folders are private


def kept(build: Callable[[str], Any], key: Callable[[], str | None], device: Any) -> Any:
    """The compiled program that `build` gives for a device: from the disk if it has that `key`.

    `build` takes a name for the program, and arguments that are all zero must make it do nothing.
    """
    if (folder := _folder()) is None or None in (facts := (key(), fingerprints.of_installation())):
        return build("run")
    name = fingerprints.of(*facts)
    with contextlib.suppress(Exception):
        return _load(folder / name, device)
    # A program that came out of JAX's own cache would be stored without its code. A new name is not in there.
    program = build(f"run_{secrets.token_hex(8)}")
    with contextlib.suppress(Exception):
        _store(folder / name, program)
        _trim(folder)
    return program


def _folder() -> Path | None:
    """A folder that is the user's alone, inside the one that they have set for JAX, or else jaxal's own."""
    values = jax.config.values
    if not values["jax_enable_compilation_cache"]:
        return None
    is_set = values["jax_compilation_cache_dir"]
    if (parent := compilation_cache.folder() if is_set else compilation_cache.own_folder()) is None:
        return None
    folder = parent / ("jaxal-programs" if _USER is None else f"jaxal-programs-{_USER}")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.lstat()) else None
    except OSError:
        return None


def _is_private(facts: os.stat_result) -> bool:
    return _USER is None or (facts.st_uid == _USER and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def _load(path: Path, device: Any) -> Any:
    with path.open("rb") as file:
        checksum, data = file.read(_CHECKSUM_BYTES), file.read()
        if not _is_private(os.fstat(file.fileno())) or checksum != _checksum(path, data):
            raise ValueError("the entry is damaged, or another user's")
    with contextlib.suppress(OSError):
        os.utime(path)
    if b"lapack_" in data:  # JAX links LAPACK when it first lowers a call, and one before that would crash
        jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
    code, given, returned = pickle.loads(data)
    program = serialize_executable.deserialize_and_load(code, given, returned, device.client, [device])
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), program.args_info[0])
    jax.block_until_ready(program(*zeros))  # XLA looks for its code only now
    return program


def _store(path: Path, program: Any) -> None:
    data = pickle.dumps(serialize_executable.serialize(program))
    path.unlink(missing_ok=True)  # or the new file would take over its mode
    with replacing(path) as file:
        if _USER is not None:
            os.fchmod(file.fileno(), 0o600)
        file.write(_checksum(path, data) + data)


def _trim(folder: Path) -> None:
    """Delete the files that were used longest ago, those of killed writes too, until the rest fit."""
    size = 0
    for facts, path in sorted(
        ((p.stat(), p) for p in folder.iterdir()), key=lambda each: -each[0].st_mtime_ns
    ):
        if (size := size + facts.st_size) > _MOST_BYTES:
            path.unlink(missing_ok=True)
