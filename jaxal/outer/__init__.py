"""Outer rules: each turns objective and constraints into one merit, and adapts it between rounds."""

from jaxal.outer._epigraph import Epigraph
from jaxal.outer._hyperbolic import Hyperbolic
from jaxal.outer._powell import Powell
from jaxal.outer._rockafellar import Rockafellar
from jaxal.outer._safeguarded import Safeguarded
from jaxal.outer._scaled import Scaled

__all__ = ["Epigraph", "Hyperbolic", "Powell", "Rockafellar", "Safeguarded", "Scaled"]
