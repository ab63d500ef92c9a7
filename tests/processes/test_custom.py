import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MIXTURE, arrays, close, quiet, shock_moments
from scipy import stats

import jaxdisc as jd


def gaussian(x_next, x, params):
    return -0.5 * ((x_next - params["rho"] * x) / params["sigma"]) ** 2


def test_integrated_moments_reproduce_the_built_in_ar1_at_any_scale():
    for rho, sigma in ((0.6, 1.0), (0.999, 1e-5)):
        built_in = jd.maxent(jd.AR1(rho=rho, sigma=sigma), 9, grid="even")
        bounds = built_in.states[0], built_in.states[-1]
        close(
            jd.maxent(
                jd.Process(log_density=gaussian, bounds=bounds, params={"rho": rho, "sigma": sigma}), 9
            ).P,
            built_in.P,
            1e-10,
        )


def test_a_positive_process_with_given_and_integrated_moments():
    def shape(x):
        return 4 + 0.5 * x

    process = jd.Process(
        log_density=lambda y, x: (shape(x) - 1) * jnp.log(y) - y,
        moments=lambda x: (shape(x), shape(x)),
        bounds=(0.5, 32),
        support=(0, np.inf),
    )
    chain = jd.maxent(process, 21, moments=3)
    a = shape(np.asarray(chain.states))
    close(shock_moments(chain, a, np.sqrt(a), 3), [0 * a, 1 + 0 * a, 2 / np.sqrt(a)], 1e-9)


def test_two_variables_on_a_pruned_set_with_cross_moments():
    cov = np.array([[1, 0.6], [0.6, 1]])

    def log_density(ahead, x):
        gap = ahead - 0.5 * jnp.tanh(x[::-1])
        return -0.5 * gap @ np.linalg.inv(cov) @ gap

    square = np.stack(np.meshgrid(*[np.linspace(-4, 4, 9)] * 2), -1).reshape(-1, 2)
    points = square[np.abs(square[:, 0] - square[:, 1]) <= 3]
    process = jd.Process(log_density=log_density, bounds=([-4, -4], [4, 4]))
    P, x = arrays(jd.maxent(process, grid=points))
    mean = 0.5 * np.tanh(x[:, ::-1])
    close(x, points)
    close(P @ x, mean, 1e-9)
    close(np.einsum("ij,jk,jl->ikl", P, x, x) - mean[:, :, None] * mean[:, None], [cov] * len(x), 1e-9)


def test_arbitrary_moment_functions():
    process = jd.Process(
        log_density=gaussian,
        features=lambda y, x, _: [jnp.exp(y), jnp.cos(y)],
        bounds=(-5, 5),
        params={"rho": 0.5, "sigma": 1},
    )
    P, x = arrays(jd.maxent(process, 9))
    close(P @ np.exp(x), np.exp(0.5 * x + 0.5), rtol=1e-9)
    close(P @ np.cos(x), np.cos(0.5 * x) * np.exp(-0.5), 1e-9)


@pytest.mark.parametrize(
    ("log_density", "message"),
    [
        (lambda y, x: jnp.log(y) - y, "log_density returns NaN"),
        (lambda y, x: -1.5 * jnp.log1p((y - x / 2) ** 2), "moment does not exist"),
    ],
)
def test_a_bad_density_says_so(log_density, message):
    with pytest.raises(ValueError, match=message):
        jd.maxent(jd.Process(log_density=log_density, bounds=(-3, 3)), 5)


def central_moments(points, weights, count):
    points, weights = np.asarray(points), np.asarray(weights)
    return [weights @ points, *(weights @ (points - weights @ points) ** k for k in range(2, count + 1))]


def test_distributions_from_a_density_from_moments_and_from_a_sample():
    found = jd.Distribution.from_density(
        lambda x: jnp.log(x) + 2 * jnp.log1p(-x), 9, bounds=(0.02, 0.98), support=(0, 1)
    )
    close(central_moments(found.points, found.weights, 2), stats.beta(2, 3).stats(), 1e-10)
    found = jd.Distribution.from_moments([1, 4, -3, 60], 11)
    close(central_moments(found.points, found.weights, 4), [1, 4, -3, 60], 1e-9)
    close(found.to_chain().stationary(), found.weights, 1e-15)
    sample = np.random.default_rng(0).gamma(3, size=300)
    found = jd.Distribution.from_sample(sample, 11, moments=3)
    close(
        central_moments(found.points, found.weights, 3),
        central_moments(sample, np.full(300, 1 / 300), 3),
        1e-9,
    )


def test_gaussian_quadrature_for_a_mixture():
    points, weights, matched = jd.Distribution.gaussian_quadrature(jd.GaussianMixture(**MIXTURE), 5)
    parts = [stats.norm(mean, std) for mean, std in zip(MIXTURE["means"], MIXTURE["stds"], strict=True)]
    for order in range(matched + 1):
        close(
            np.asarray(weights) @ np.asarray(points) ** order,
            np.dot(MIXTURE["weights"], [x.moment(order) for x in parts]),
            rtol=1e-8,
        )


def test_automatic_grids_stay_in_the_support():
    for log_std in (0.1, 0.3, 0.8, 1.5):
        shock, law = jd.LogNormal(log_std=log_std), stats.lognorm(log_std)
        points, weights, matched = jd.Distribution.from_density(shock, 7)
        assert points.min() > 0 and matched == 2
        close(central_moments(points, weights, 2), law.stats(), rtol=1e-9)
        close(weights @ np.log(points), 0, 0.02 * log_std)
        life = jd.LifeCycleAR1(ages=4, rho=0.5, shock=shock, initial=1)
        for process in (jd.AR(coefs=[0.5], shock=shock), life):
            with quiet():
                assert jd.maxent(process, 7).states.reshape(7, -1)[0, 0] > 0
        assert life.by_age(jd.maxent(life, 7)).states.min() > 0
    assert jd.Distribution.from_sample(law.rvs(200, random_state=0), 15, moments=1).points.min() > 0


def test_short_rows_of_a_law_with_no_variance_are_reported_by_their_mass():
    def log_density(y, x):
        return -jnp.log1p((y - x / 2) ** 2)

    process = jd.Process(log_density=log_density, features=lambda y, x: jnp.tanh(y - 4), bounds=(-1, 1))
    with pytest.warns(jd.MomentWarning, match="5 of 5 rows cannot match 1 conditional moments, and hold 100"):
        jd.maxent(process, 5)
