"""JAX's compilation cache on disk, which neither writes an entry atomically nor replaces a broken one."""

import contextlib
import importlib
import os
import sys
from pathlib import Path

import jax

_STAMP = "jaxal-checked"  # an empty file, whose time is that of the last check
_LARGEST = 50 * 2**20  # an entry above this is another program's, and slow to check
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_ZSTD_MODULES = ("compression.zstd", "zstandard")  # JAX prefers these to zlib, in this order


def folder() -> Path | None:
    """The cache's folder, if it is in use and on this machine."""
    given = jax.config.values.get("jax_compilation_cache_dir")
    usable = given and jax.config.values["jax_enable_compilation_cache"] and "://" not in str(given)
    return Path(given) if usable else None


def own_folder() -> Path | None:
    """jaxal's folder among the user's caches, if it can be written to."""
    variable, default = {
        "win32": ("LOCALAPPDATA", "AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", ".cache"))
    try:
        place = Path(os.environ.get(variable) or Path.home() / default, "jaxal")
        place.mkdir(mode=0o700, parents=True, exist_ok=True)  # private, since it holds code that is run
    except (OSError, RuntimeError):
        return None
    return place if os.access(place, os.W_OK | os.X_OK) else None


def drop_broken_entries() -> None:
    """Delete the entries that a kill or a full disk has cut off, so that JAX writes them again."""
    if (place := folder()) is None:
        return
    stamp = place / _STAMP
    with contextlib.suppress(OSError):
        checked = stamp.stat().st_mtime if stamp.exists() else 0
        stamp.touch()
        for entry in place.glob("*-cache"):
            facts = entry.stat()
            new = max(facts.st_mtime, facts.st_ctime) >= checked
            if new and facts.st_size <= _LARGEST and not _is_whole(entry.read_bytes()):
                entry.unlink()


def _is_whole(data: bytes) -> bool:
    for name in _ZSTD_MODULES if data.startswith(_ZSTD_MAGIC) else ("zlib",):
        try:
            importlib.import_module(name).decompress(data)
        except ImportError:
            continue
        except Exception:  # each module has an error of its own
            return False
        break
    return True
