"""The files that a command writes, checked before any time is spent on solving."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxal import plot
from jaxal._base.atomic import replacing


def destination(pattern: str, name: str) -> Path:
    """The path for the problem of this name."""
    harmless = "".join(c if c.isalnum() or c in "-_" else "_" for c in name)
    return Path(pattern.replace("{name}", harmless)).expanduser()


def check(written: Iterable[tuple[str, Path]], read: Iterable[Path | None]) -> None:
    """Refuse a (flag, path) that cannot be written, or that would overwrite an input or another output."""
    taken = {path.resolve(): "it is read by this command" for path in read if path is not None}
    for flag, path in written:
        if path.is_dir():
            raise ValueError(f"{flag} {path} is a folder; give a file's name")
        if not path.parent.is_dir():
            raise ValueError(f"{flag} {path}: there is no folder {path.parent}; create it first")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ValueError(f"{flag} {path} cannot be written; choose another place")
        if reason := taken.get(path.resolve()):
            raise ValueError(f"{flag} would overwrite {path}: {reason}")
        taken[path.resolve()] = "give each file its own path, with {name} in it for several problems"
        if flag == "--plot":
            _check_picture(path)


def _check_picture(path: Path) -> None:
    formats = plot._matplotlib("backend_bases").FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot {path} has no picture's suffix; end it in .png, .svg or .pdf")


def draw(path: Path, title: str, panels: Sequence[Callable[..., Any]], **axes: Any) -> None:
    """Write a picture of `panels` side by side, each a function of `ax`. It needs no display."""
    figure = plot._matplotlib("figure").Figure(figsize=(6.2 * len(panels), 4.8), layout="constrained")
    figure.suptitle(plot._literal(title))
    for panel, ax in zip(
        panels, figure.subplots(1, len(panels), squeeze=False, subplot_kw=axes)[0], strict=True
    ):
        panel(ax=ax)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
