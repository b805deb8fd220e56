"""Ways to join two survival times: one small file each."""

from .clayton import Clayton
from .copula import Copula, GumbelCopula
from .gumbel1 import GumbelOne
from .gumbel2 import GumbelTwo

COPULAS: dict[str, type[Copula]] = {"clayton": Clayton, "gumbel1": GumbelOne, "gumbel2": GumbelTwo}

__all__ = ["COPULAS", "Copula", "GumbelCopula"]
