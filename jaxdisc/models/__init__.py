"""Economic models that are solved on a chain.

- `asset_pricing.py` has the Lucas tree and the model of rare disasters. Both have a closed form, and are the simplest.
- `growth.py` has the stochastic growth model.
- `savings.py` has the income fluctuation problem and Aiyagari's equilibrium.
- `interpolation.py` carries values between a chain's states, and between the nodes of the models' own grids.
"""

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
