"""Money: the costs and duals of a solution, the prices that follow, and the settlement."""

from pypsa_rocof.market.prices import Prices
from pypsa_rocof.market.settlement import Settlement

__all__ = ["Prices", "Settlement"]
