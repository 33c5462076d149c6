"""The `jaxal` command."""

from jaxal._cli._main import main

__all__ = ["main"]
