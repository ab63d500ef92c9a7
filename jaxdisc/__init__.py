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
from jaxdisc.chain.levels import to_levels
from jaxdisc.methods.adda_cooper import adda_cooper
from jaxdisc.methods.distribution import Distribution
from jaxdisc.methods.gospodinov_lkhagvasuren import gospodinov_lkhagvasuren
from jaxdisc.methods.rouwenhorst import rouwenhorst, rouwenhorst_asymmetric
from jaxdisc.methods.tauchen import tauchen, tauchen_rouwenhorst
from jaxdisc.methods.tauchen_hussey import tauchen_hussey
from jaxdisc.methods.terry_knotek import terry_knotek
from jaxdisc.processes.ar import AR
from jaxdisc.processes.cir import CIR
from jaxdisc.processes.custom import Process
from jaxdisc.processes.kernel import KernelProcess
from jaxdisc.processes.life_cycle import LifeCycleAR1
from jaxdisc.processes.lognormal import LogNormal
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.mixture import GaussianMixture
from jaxdisc.processes.regimes import RegimeVAR
from jaxdisc.processes.resilience import Resilience
from jaxdisc.processes.shock import Shock
from jaxdisc.processes.student import StudentT
from jaxdisc.processes.volatility import StochasticVolatility
