"""The message for a name that is not known."""

from collections.abc import Iterable
from difflib import get_close_matches


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no `kind`, with the nearest known name, or all of them if none is near."""
    known = list(known)
    near = get_close_matches(str(name).lower(), known, n=1)
    cure = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}"
    return f"unknown {kind} {name!r}; {cure}"
