"""The container of results and checkpoints: a zip of `header.json` and `.npy` arrays, with no pickle."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxal._base.atomic import FilePath, replacing

_HEADER = "header.json"
_ZIP_MAGIC = b"PK\x03\x04"
_HEADER_READERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}
# What zipfile, json and NumPy raise for broken bytes. A bad offset is an OSError, a bad flag a RuntimeError.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, ValueError)


def write(path: FilePath, kind: str, version: int, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    """Store a JSON `header` and named arrays atomically. Equal contents give equal bytes."""
    label = {"format": "jaxal", "kind": kind, "version": version, "arrays": list(arrays), "header": header}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(label, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(
    path: FilePath, kind: str, *, newest: int | None = None
) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
    """The version, header and arrays of a file.

    Raises:
        ValueError: If the file is cut off, damaged, foreign, of another kind, or of a version above `newest`.
    """
    with Path(path).open("rb") as file:
        if not _ZIP_MAGIC.startswith(file.read(len(_ZIP_MAGIC))):
            raise _foreign(path, kind)
        try:
            archive = zipfile.ZipFile(file)
            label = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
        except _DAMAGE as error:
            raise damaged(path, kind) from error
        if not isinstance(label, dict) or label.get("format") != "jaxal":
            raise _foreign(path, kind)
        if label.get("kind") != kind:
            raise ValueError(f"{path} is a jaxal {label.get('kind')}, not a {kind}")
        version = label.get("version")
        if not isinstance(version, int):
            raise damaged(path, kind)
        if newest is not None and version > newest:
            raise ValueError(
                f"{path} has format version {version}, but this jaxal reads up to {newest}; upgrade jaxal"
            )
        try:
            return version, label["header"], {name: _array(archive, name) for name in label["arrays"]}
        except (*_DAMAGE, TypeError) as error:
            raise damaged(path, kind) from error


def kind_of(path: FilePath) -> Any:
    """The kind that a file says it is; None if that cannot be read, for which `read` has the reason."""
    try:
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read(_HEADER))["kind"]
    except (*_DAMAGE, TypeError):
        return None


def damaged(path: FilePath, kind: str) -> ValueError:
    """The error for a file whose contents are not whole."""
    return ValueError(f"{path} is cut off or damaged, so it is no usable {kind}; copy or write it again")


def _foreign(path: FilePath, kind: str) -> ValueError:
    return ValueError(f"{path} is not a jaxal {kind}; give a file that jaxal wrote as one")


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # NumPy's own reader allocates the shape that a header declares, before it finds that the data is missing.
    member = io.BytesIO(archive.read(f"{name}.npy"))
    shape, by_columns, dtype = _HEADER_READERS[np.lib.format.read_magic(member)](member)
    return np.frombuffer(member.read(), dtype).reshape(shape, order="F" if by_columns else "C").copy()
