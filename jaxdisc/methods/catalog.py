"""Every method by name, for callers that are given the method as a string."""

from collections.abc import Callable

from jaxdisc.chain.chain import Chain
from jaxdisc.methods.classic.adda_cooper import adda_cooper
from jaxdisc.methods.classic.gospodinov_lkhagvasuren import gospodinov_lkhagvasuren
from jaxdisc.methods.classic.rouwenhorst import rouwenhorst
from jaxdisc.methods.classic.tauchen import tauchen, tauchen_rouwenhorst, terry_knotek
from jaxdisc.methods.classic.tauchen_hussey import tauchen_hussey
from jaxdisc.methods.maxent.api import maxent

METHODS: dict[str, Callable[..., Chain]] = {
    "maxent": maxent,
    "tauchen": tauchen,
    "tauchen_rouwenhorst": tauchen_rouwenhorst,
    "terry_knotek": terry_knotek,
    "tauchen_hussey": tauchen_hussey,
    "rouwenhorst": rouwenhorst,
    "adda_cooper": adda_cooper,
    "gospodinov_lkhagvasuren": gospodinov_lkhagvasuren,
}
