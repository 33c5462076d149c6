"""The `jaxal` command."""

import sys
from collections.abc import Sequence

from jaxal._cli import version


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `jaxal` command on `argv`, by default the process's own, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Pyomo waits only 5 s for the version, and importing JAX can take most of them.
    if words and words[0] in version.FLAGS:
        print(version.line())
        raise SystemExit(0)
    from jaxal._cli import entry

    return entry.run(words, owns_process=argv is None)
