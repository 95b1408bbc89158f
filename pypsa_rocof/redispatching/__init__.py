"""``redispatch``: the least change that makes a given schedule secure."""

from pypsa_rocof.redispatching.driver import redispatch
from pypsa_rocof.redispatching.result import Redispatch

__all__ = ["Redispatch", "redispatch"]
