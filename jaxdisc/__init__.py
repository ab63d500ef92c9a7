"""Finite Markov chains for continuous stochastic processes, in JAX."""

from jaxdisc import models
from jaxdisc.analysis.accuracy import Accuracy, Comparison, accuracy, compare
from jaxdisc.analysis.calibrate import Calibration, calibrate
from jaxdisc.analysis.likelihood import filter_states, log_likelihood, smooth_states
from jaxdisc.analysis.plots import plot_errors, plot_grid, plot_stationary, plot_transition
from jaxdisc.analysis.refine import Refinement, refine
from jaxdisc.base.cache import enable_cache
from jaxdisc.base.errors import ConvergenceWarning, MomentWarning
from jaxdisc.base.limits import limits
from jaxdisc.chain.chain import Chain, to_levels
from jaxdisc.chain.loading import load
from jaxdisc.methods.classic.adda_cooper import adda_cooper
from jaxdisc.methods.classic.gospodinov_lkhagvasuren import gospodinov_lkhagvasuren
from jaxdisc.methods.classic.rouwenhorst import rouwenhorst, rouwenhorst_asymmetric
from jaxdisc.methods.classic.tauchen import tauchen, tauchen_rouwenhorst, terry_knotek
from jaxdisc.methods.classic.tauchen_hussey import tauchen_hussey
from jaxdisc.methods.distribution import Distribution
from jaxdisc.methods.maxent.api import fit_grid, maxent
from jaxdisc.methods.maxent.grid import Grid
from jaxdisc.methods.sweep import sweep
from jaxdisc.processes.ar import AR, ARMA
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.cir import CIR
from jaxdisc.processes.custom import Process
from jaxdisc.processes.kernel import KernelProcess
from jaxdisc.processes.life_cycle import LifeCycleAR1, LifeCycleVAR
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess, Population
from jaxdisc.processes.nodes import Scales
from jaxdisc.processes.regimes import RegimeVAR
from jaxdisc.processes.resilience import Resilience
from jaxdisc.processes.shocks import GaussianMixture, LogNormal, Normal, Shock, StudentT
from jaxdisc.processes.simulated import SimulatedProcess
from jaxdisc.processes.switching import SwitchingVAR
from jaxdisc.processes.var import VAR
from jaxdisc.processes.volatility import StochasticVolatility

__version__ = "0.2.0"
__all__ = [
    "AR",
    "AR1",
    "ARMA",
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
    "LifeCycleVAR",
    "LogNormal",
    "MarkovProcess",
    "MomentWarning",
    "Normal",
    "Population",
    "Process",
    "Refinement",
    "RegimeVAR",
    "Resilience",
    "Scales",
    "Shock",
    "SimulatedProcess",
    "StochasticVolatility",
    "StudentT",
    "SwitchingVAR",
    "accuracy",
    "adda_cooper",
    "calibrate",
    "compare",
    "enable_cache",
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
    "refine",
    "rouwenhorst",
    "rouwenhorst_asymmetric",
    "smooth_states",
    "sweep",
    "tauchen",
    "tauchen_hussey",
    "tauchen_rouwenhorst",
    "terry_knotek",
    "to_levels",
]
