"""The recipes. Each takes, by name, any field of its parts; see `Method.replace`."""

from jaxal.methods._auto import auto
from jaxal.methods._cmaes import cmaes
from jaxal.methods._em import em
from jaxal.methods._fish import fish
from jaxal.methods._hgpsal import hgpsal
from jaxal.methods._ied import ied
from jaxal.methods._local import local
from jaxal.methods._lude import lude

__all__ = ["auto", "cmaes", "em", "fish", "hgpsal", "ied", "local", "lude"]
