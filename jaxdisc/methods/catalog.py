"""Every method by name."""

from collections.abc import Callable

from jaxdisc.chain.chain import Chain
from jaxdisc.methods.adda_cooper import adda_cooper
from jaxdisc.methods.gospodinov_lkhagvasuren import gospodinov_lkhagvasuren
from jaxdisc.methods.maxent import maxent
from jaxdisc.methods.rouwenhorst import rouwenhorst
from jaxdisc.methods.tauchen import tauchen, tauchen_rouwenhorst
from jaxdisc.methods.tauchen_hussey import tauchen_hussey
from jaxdisc.methods.terry_knotek import terry_knotek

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
