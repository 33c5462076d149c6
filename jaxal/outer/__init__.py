"""Outer rules: each turns objective and constraints into one merit, and adapts it between rounds."""

from jaxal.outer._safeguarded import Safeguarded

__all__ = ["Safeguarded"]
