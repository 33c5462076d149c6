"""Hashes of what goes into a compiled program: its operations, the compiler's settings, the installation."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxal._base.kernels import ONE_KERNEL_OPTIONS

_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")
_IMPORTED = time.time()
_LOCATIONS = re.compile(r'^#loc.*\n| loc\((?:#loc\d*|unknown|"[^"]*")\)', re.MULTILINE)
_PROCESSOR = re.compile(r"^(?:model name|flags|Features|CPU implementer|CPU part)\s*:.*", re.MULTILINE)


def of(*facts: Any) -> str:
    """That of values which their `repr` gives in full."""
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def of_function(function: Callable[..., Any], *shapes: Any) -> str:
    """That of its operations and constants on a CPU. It raises for one that calls back.

    Only an export surely holds the constants: a plain lowering may take them as hidden arguments.
    """
    exported = jax.export.export(jax.jit(function, keep_unused=True), platforms=["cpu"])(*shapes)
    return of(_LOCATIONS.sub("", exported.mlir_module()))


def of_settings() -> str:
    """That of the settings, which may change while a process lasts."""
    options = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    return of(options, ONE_KERNEL_OPTIONS, os.environ.get("XLA_FLAGS"))


def of_installation() -> str | None:
    """That of the releases, the processor and jaxal's code; None if it cannot be known."""
    releases = [importlib.metadata.version(name) for name in _LIBRARIES], platform.python_version()
    return _source() and of(releases, _processor(), _source())


@functools.cache
def _processor() -> Any:
    """What tells this processor's instructions from another's. Where they are not listed, the host's name."""
    with contextlib.suppress(OSError):
        if lines := sorted(set(_PROCESSOR.findall(Path("/proc/cpuinfo").read_text()))):
            return platform.machine(), lines
    return platform.machine(), platform.processor(), platform.node()


@functools.cache
def _source() -> str | None:
    """A hash of jaxal's code; None if the files are not there, or are no longer what was imported."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not files or any(path.stat().st_mtime > _IMPORTED for path in files):
        return None
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
