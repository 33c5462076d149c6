"""`python -m jaxal` is the `jaxal` command."""

from jaxal._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
