"""Economic models that are solved on a chain."""

from jaxdisc.models.asset_pricing import LucasTree, RareDisasters
from jaxdisc.models.growth import BusinessCycle, Growth, GrowthSolution
from jaxdisc.models.interpolation import interpolate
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
