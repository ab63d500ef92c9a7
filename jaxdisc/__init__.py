"""Finite Markov chains for continuous stochastic processes, in JAX."""

from jaxdisc.base.errors import ConvergenceWarning, MomentWarning
from jaxdisc.base.limits import limits
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.files import load
from jaxdisc.grids.pinned import Grid
from jaxdisc.methods.fit import fit_grid
from jaxdisc.methods.maxent import maxent
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.shock import Normal
from jaxdisc.processes.var import VAR
