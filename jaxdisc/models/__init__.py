"""Economic models that are solved on a chain."""

from jaxdisc.models.disasters import RareDisasters
from jaxdisc.models.growth import Growth
from jaxdisc.models.interpolation import interpolate
from jaxdisc.models.lucas import LucasTree
from jaxdisc.models.policy import BusinessCycle, GrowthSolution
from jaxdisc.models.savings import Savings, SavingsSolution

__all__ = [
    "BusinessCycle",
    "Growth",
    "GrowthSolution",
    "LucasTree",
    "RareDisasters",
    "Savings",
    "SavingsSolution",
    "interpolate",
]
