"""One small case of every method and process, as a function of a vector of parameters near one."""

import jax.numpy as jnp

import jaxdisc as jd


def ar1(t):
    return jd.AR1(rho=0.8 * t[0], sigma=0.3 * t[1], mean=0.1 * t[2])


def var(t):
    coefs = jnp.array([[0.7 * t[0], 0.1 * t[1]], [-0.2 * t[2], 0.5 * t[1]]])
    return jd.VAR(
        coefs=coefs, cov=0.1 * jnp.array([[t[1], 0.4 * t[0]], [0.4 * t[0], t[2]]]), intercept=0.02 * t[:2]
    )


def mixture(t):
    weight = 0.2 * t[0]
    return jd.GaussianMixture(weights=[weight, 1 - weight], means=[-0.2 * t[1], 0.1], stds=[0.4 * t[2], 0.2])


def volatility(t, **options):
    return jd.StochasticVolatility(
        rho=0.7 * t[0], sigma=0.3 * t[1], vol_rho=0.6 * t[1], vol_sigma=0.1 * t[2], **options
    )


def custom(t):
    return jd.Process(
        log_density=lambda y, x, t: -2 * t[1] * (y - 0.6 * t[0] * jnp.sin(x * t[2])) ** 2,
        bounds=(-2, 2),
        params=t,
    )


def regimes(t):
    stay = 0.8 * t[0]
    chain = jd.Chain.from_matrix([[stay, 1 - stay], [0.3, 0.7]], [1, 1.3 * t[2]])
    return jd.RegimeVAR(var=jd.VAR(coefs=[[0.5 * t[1]]], cov=[[0.1]]), volatility=chain)


def singular(t):
    return jd.VAR(coefs=[[0.7 * t[0], 0], [0.3 * t[2], 0.5]], cov=[[0.1 * t[1], 0], [0, 0]], mean=[0.3, 0])


def switching(t):
    stay = 0.8 * t[0]
    return jd.SwitchingVAR(
        regimes=[[stay, 1 - stay], [0.3, 0.7]], coefs=[0.5 * t[1], 0.3], cov=[1, t[2]], intercept=[0, 0.3]
    )


def life_cycle_var(t):
    cov = [[0.1, 0.03 * t[1]], [0.03 * t[1], 0.2]]
    return jd.LifeCycleVAR(
        ages=3, coefs=[[t[0], 0], [0.1, 0.5]], cov=cov, initial=[[0.1 * t[2], 0], [0, 0.1]]
    )


def series(t):
    return (
        jnp.sin(jnp.arange(40, dtype=t.dtype) ** 2) * t[1] + jnp.sin(jnp.arange(40, dtype=t.dtype) / 3) * t[0]
    )


# Each is a process and a method. The grids are named, so the derivative is that of the function as evaluated.
CASES = {
    "maxent AR1": (ar1, lambda p: jd.maxent(p, 7, grid="quantile")),
    "maxent VAR": (var, lambda p: jd.maxent(p, 5, grid="even")),
    "maxent mixture": (
        lambda t: jd.AR(coefs=[0.7 * t[0]], shock=mixture(t)),
        lambda p: jd.maxent(p, 11, grid="even", moments=4),
    ),
    "maxent t": (
        lambda t: jd.AR(coefs=[0.5 * t[0], -0.2], shock=jd.StudentT(df=6 * t[2], std=0.3 * t[1])),
        lambda p: jd.maxent(p, 5, grid="gauss-legendre"),
    ),
    "maxent volatility": (
        lambda t: volatility(t, realized=True),
        lambda p: jd.maxent(p, 5, grid="gauss-hermite"),
    ),
    "maxent CIR": (
        lambda t: jd.CIR(kappa=t[0], theta=t[1], sigma=0.4 * t[2], dt=0.5),
        lambda p: jd.maxent(p, 7, grid="even"),
    ),
    "maxent resilience": (
        lambda t: jd.Resilience(probability=0.0363 * t[0], recovery=0.66 * t[1], phi=0.13 * t[2]),
        lambda p: jd.maxent(p, 9, grid="clenshaw-curtis"),
    ),
    "maxent life cycle": (
        lambda t: jd.LifeCycleAR1(ages=3, rho=t[0], shock=jd.LogNormal(log_std=0.2 * t[1]), drift=-t[2]),
        lambda p: jd.maxent(p, 7, grid="even"),
    ),
    "maxent regimes": (regimes, lambda p: jd.maxent(p, 7, grid="even")),
    "maxent singular": (singular, lambda p: jd.maxent(p, (5, 8), grid="even", span=2.1)),
    "maxent switching": (switching, lambda p: jd.maxent(p, 7, grid="even")),
    "maxent life cycle VAR": (life_cycle_var, lambda p: jd.maxent(p, 5, grid="even")),
    "maxent kernel": (
        lambda t: jd.KernelProcess(data=series(t), bandwidth=0.6 * t[2]),
        lambda p: jd.maxent(p, 7, grid="even", span=1.5),
    ),
    "maxent custom": (custom, lambda p: jd.maxent(p, 7)),
    "maxent joint": (var, lambda p: jd.maxent(p, grid=[[-1.5, -0.5, 0, 0.5, 1.5]] * 2)),
    "tauchen": (var, lambda p: jd.tauchen(p, 4, span="variance")),
    "tauchen_rouwenhorst": (volatility, lambda p: jd.tauchen_rouwenhorst(p, 4, span=2)),
    "terry_knotek": (var, lambda p: jd.terry_knotek(p, 3, span=2)),
    "tauchen_hussey": (var, lambda p: jd.tauchen_hussey(p, 4, base="floden")),
    "rouwenhorst": (ar1, lambda p: jd.rouwenhorst(p, 5)),
    "adda_cooper": (ar1, lambda p: jd.adda_cooper(p, 5)),
    "gospodinov_lkhagvasuren": (var, lambda p: jd.gospodinov_lkhagvasuren(p, 5)),
    "gospodinov_lkhagvasuren skewed": (
        ar1,
        lambda p: jd.gospodinov_lkhagvasuren(p, 9, skewness=0.3, kurtosis=4),
    ),
}


def chain_of(name, t):
    process, method = CASES[name]
    return method(process(t))


def unpinned(chain):
    """A number that no matched moment fixes, through `expect`, `push` and the stationary law."""
    x = chain.states.reshape(chain.n_states, -1)[:, 0]
    return (chain.push(chain.stationary() * jnp.exp(x)) * chain.expect(jnp.cos(3 * x))).sum()
