"""Hold what jaxal reads from the traces of generated programs against the programs themselves."""

import argparse
import sys

import jax

from experiments.stress._program import Program

_CLEARED = 25  # programs, after which JAX's caches are emptied


def main() -> int:
    """Check the programs, print each that fails, and return 1 if any does."""
    parser = argparse.ArgumentParser(prog="python -m experiments.stress.analyses", description=__doc__)
    parser.add_argument("--models", type=int, default=500, help="how many to check (500)")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first (0)")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    failed = 0
    for seed in range(options.first, options.first + options.models):
        try:
            (program := Program.draw(seed)).check(alarms=True)
        except Exception as error:
            failed += 1
            print(f"{program}\n    {type(error).__name__}: {' '.join(str(error).split())[:300]}", flush=True)
        if seed % _CLEARED == 0:
            jax.clear_caches()
    print(f"{options.models - failed} of {options.models} programs pass on JAX {jax.__version__}")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
