"""Jobs whose time is mostly compiling, or Python around a small program, each beside the release d16ec56."""

from collections.abc import Iterator

from benchmarks.measure import ROOT, Row, Timing, checkout, faster, fresh_process

_START = """
import jax, jax.numpy as jnp, numpy as np, warnings
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
import jaxdisc as jd
from benchmarks.measure import LARGE_VARS, named_var, once, timed
us = named_var("us_unemployment_inflation_rate")
def show(call):
    print(once(call)[0])
def compile_and_run(function, point):
    seconds, compiled = once(lambda: jax.jit(jax.grad(function)).lower(point).compile())
    print(seconds, timed(lambda: compiled(point)).warm)
def last_of(count, process):
    print(np.median([once(lambda: jd.maxent(process(k / count), 9))[0] for k in range(count)][-20:]))
"""
# Each script prints a time for each of its labels, which come with the speed-up to reach.
JOBS = {
    "calibrate": (
        {"A first `calibrate` of a two-variable VAR": 2.5, "The next, with new targets": 20},
        """
truth, start = named_var("gospodinov_lkhagvasuren").population(), {"coefs": 0.9 * np.eye(2), "cov": 4e-4 * np.eye(2)}
chain = lambda params: jd.maxent(jd.VAR(**params), 9, grid="even")
for k in (1, 1.1):
    show(lambda: jd.calibrate(chain, start, targets={"cov": k * truth.cov, "autocov": k * truth.autocov}).loss)
""",
    ),
    "gradient": (
        {"Tracing and compiling `jit(grad)` on 14,641 states": 3, "Running it": 0.77},
        """
coefs = 0.6 * np.eye(4) + 0.1 * np.random.default_rng(4).normal(size=(4, 4))
grid = jd.fit_grid(jd.VAR(coefs=coefs, cov=np.eye(4)), 11)
def payoff(t):
    chain = jd.maxent(jd.VAR(coefs=t[:4], cov=jnp.diag(t[4])), grid=grid)
    return jnp.log(chain.expect(jnp.exp(jnp.sin(chain.states.sum(1))))).mean()
compile_and_run(payoff, np.r_[coefs, np.ones((1, 4))])
""",
    ),
    "price": (
        {"The same with a price, on 103,823 states": 1.8, "Running that": 0.77},
        """
grid, tree = jd.fit_grid(us, 47), jd.models.LucasTree(beta=0.95, gamma=1.5)
def mean_price(coefs):
    chain = jd.maxent(jd.VAR(coefs=coefs, cov=1e-4 * us.cov), grid=grid)
    return chain.stationary() @ tree.price_dividend(chain)
compile_and_run(mean_price, us.coefs)
""",
    ),
    "budget": (
        {"`max_states=10**6` on five US series": 2},
        """
coefs, cov = (np.reshape(LARGE_VARS["us6x1"][key], (6, 6))[:5, :5] for key in ("coefs", "cov"))
show(lambda: jd.maxent(jd.VAR(coefs=coefs, cov=cov), max_states=10**6))
""",
    ),
    "refine": (
        {"`refine` on the US VAR": 2},
        "show(lambda: jd.refine(lambda chain: chain.stationary() @ jnp.exp(chain.states[:, 2] / 2), us).value)",
    ),
    "sweep": (
        {"A first `sweep` of 200 US VARs": 2, "The next": 1},
        """
variance = lambda scale: jd.maxent(jd.VAR(coefs=scale * us.coefs, cov=us.cov), 9).factors[0].sum()
for _ in range(2):
    show(lambda: jd.sweep(variance, np.linspace(0.9, 1, 200)))
""",
    ),
    "repeated": (
        {
            "The last of 5,000 AR(1)s": 5,
            "The last of 5,000 VARs of two variables": 5,
            "The last of 200 cyclical VARs": 10,
        },
        """
last_of(5000, lambda t: jd.AR1(rho=0.5 + 0.4 * t, sigma=0.1))
for count, name in ((5000, "gospodinov_lkhagvasuren"), (200, "cycle")):
    coefs, cov = np.array(named_var(name).coefs), np.array(named_var(name).cov)
    last_of(count, lambda t: jd.VAR(coefs=(1 - t / 1000) * coefs, cov=cov))
""",
    ),
}


def seconds(job: str, folder: str | None = None) -> list[float]:
    """The times of a job in a new process. `folder` holds another version of the package."""
    return list(map(float, fresh_process(_START + JOBS[job][1], cwd=folder or ROOT)[1].split()))


def against_release() -> Iterator[Row]:
    with checkout("d16ec56") as folder:
        for job, (targets, _) in JOBS.items():
            theirs = seconds(job, folder) if folder else [None] * len(targets)
            for (label, target), own, other in zip(targets.items(), seconds(job), theirs, strict=True):
                yield faster(label, Timing(own, 0), "d16ec56", other, target)
