"""What `jaxal --version` prints."""

import importlib.metadata

from jaxal._base.version import __version__

FLAGS = ("-v", "--version")  # Pyomo asks with -v


def line() -> str:
    """The releases of jaxal and of JAX, found without importing JAX."""
    return f"jaxal {__version__}, JAX {importlib.metadata.version('jax')}"
