"""Finite Markov chains for continuous stochastic processes, in JAX."""

from jaxdisc import models
from jaxdisc.analysis.accuracy import Accuracy, accuracy
from jaxdisc.analysis.calibrate import Calibration, calibrate
from jaxdisc.analysis.compare import Comparison, compare
from jaxdisc.analysis.likelihood import filter_states, log_likelihood
from jaxdisc.analysis.plots import plot_errors, plot_grid, plot_stationary, plot_transition
from jaxdisc.analysis.sweep import sweep
from jaxdisc.base.errors import ConvergenceWarning, MomentWarning
from jaxdisc.base.limits import limits
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.files import load
from jaxdisc.chain.levels import to_levels
from jaxdisc.grids.named import Scales
from jaxdisc.grids.pinned import Grid
from jaxdisc.methods.adda_cooper import adda_cooper
from jaxdisc.methods.distribution import Distribution
from jaxdisc.methods.fit import fit_grid
from jaxdisc.methods.gospodinov_lkhagvasuren import gospodinov_lkhagvasuren
from jaxdisc.methods.maxent import maxent
from jaxdisc.methods.rouwenhorst import rouwenhorst, rouwenhorst_asymmetric
from jaxdisc.methods.tauchen import tauchen, tauchen_rouwenhorst
from jaxdisc.methods.tauchen_hussey import tauchen_hussey
from jaxdisc.methods.terry_knotek import terry_knotek
from jaxdisc.processes.ar import AR
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.cir import CIR
from jaxdisc.processes.custom import Process
from jaxdisc.processes.kernel import KernelProcess
from jaxdisc.processes.life_cycle import LifeCycleAR1
from jaxdisc.processes.lognormal import LogNormal
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess, Population
from jaxdisc.processes.mixture import GaussianMixture
from jaxdisc.processes.regimes import RegimeVAR
from jaxdisc.processes.resilience import Resilience
from jaxdisc.processes.shock import Normal, Shock
from jaxdisc.processes.student import StudentT
from jaxdisc.processes.var import VAR
from jaxdisc.processes.volatility import StochasticVolatility

__version__ = "0.1.0"
__all__ = [
    "AR",
    "AR1",
    "CIR",
    "VAR",
    "Accuracy",
    "Axis",
    "Calibration",
    "Chain",
    "Comparison",
    "Conditional",
    "ConvergenceWarning",
    "Distribution",
    "GaussianMixture",
    "Grid",
    "KernelProcess",
    "LifeCycleAR1",
    "LogNormal",
    "MarkovProcess",
    "MomentWarning",
    "Normal",
    "Population",
    "Process",
    "RegimeVAR",
    "Resilience",
    "Scales",
    "Shock",
    "StochasticVolatility",
    "StudentT",
    "accuracy",
    "adda_cooper",
    "calibrate",
    "compare",
    "filter_states",
    "fit_grid",
    "gospodinov_lkhagvasuren",
    "limits",
    "load",
    "log_likelihood",
    "maxent",
    "models",
    "plot_errors",
    "plot_grid",
    "plot_stationary",
    "plot_transition",
    "rouwenhorst",
    "rouwenhorst_asymmetric",
    "sweep",
    "tauchen",
    "tauchen_hussey",
    "tauchen_rouwenhorst",
    "terry_knotek",
    "to_levels",
]
