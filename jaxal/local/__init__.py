"""Local searches: each refines one point."""

from jaxal.local._hooke_jeeves import HookeJeeves

__all__ = ["HookeJeeves"]
