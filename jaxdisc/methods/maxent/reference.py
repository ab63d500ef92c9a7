"""The true moments of a process, with a fine chain standing in where they have no closed form."""

from jaxdisc.chain.chain import Chain
from jaxdisc.methods import measure
from jaxdisc.methods.maxent.build import build
from jaxdisc.methods.maxent.choice.pinned import ByRule
from jaxdisc.methods.maxent.placer import Aims, Request
from jaxdisc.processes.markov import MarkovProcess, Population

REFERENCE_POINTS = 201


def reference_chain(process: MarkovProcess) -> Chain:
    """A fine chain of a scalar process."""
    return build(Aims(2, True), Request(process, ByRule((REFERENCE_POINTS,), (None,)))).chain


def true_moments(process: MarkovProcess) -> Population | None:
    """The moments, or `None` for a process in several variables that does not know them."""
    true = measure.closed_form(process)
    if true is None and len(process.axes) == 1:
        chain = reference_chain(process)
        return measure.measure(chain, chain.stationary(), process).moments
    return true
