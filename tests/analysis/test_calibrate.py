import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, named_var, true_cov, with_roots
from scipy import stats

import jaxdisc as jd
from jaxdisc.analysis.parameters import MAPS


@pytest.mark.slow
def test_an_ar1_from_its_moments_with_several_starts_and_one_trace():
    traces = []

    def chain(process):
        traces.append(isinstance(process.rho, jax.core.Tracer))
        return jd.maxent(process, 5, grid="even")

    targets = {"mean": 2, "std": 0.1 / 0.0975**0.5, "autocorr(2)": 0.95**2, "autocorr": 0.95}
    found = jd.calibrate(
        chain, jd.AR1(rho=0.2, sigma=1), targets=targets, starts=[jd.AR1(rho=0.99, sigma=0.01, mean=1)]
    )
    assert [run.status for run in found.runs] == ["converged"] * 2 and traces == [True, False]
    for run in (found, *found.runs):
        close([run.params.rho, run.params.sigma, run.params.mean], [0.95, 0.1, 2], 1e-6)
        assert run.history[-1] < 1e-12 < run.history[0]


@pytest.mark.slow
def test_a_var_from_its_moments_starting_at_a_repeated_root():
    truth = named_var("consumption_dividends")
    targets = {"cov": true_cov(truth), "autocov": np.asarray(truth.coefs) @ true_cov(truth)}
    start = {"coefs": 0.9 * np.eye(2), "cov": [[0.001, 0], [0, 0.001]]}
    found = jd.calibrate(lambda params: jd.maxent(jd.VAR(**params), 9, grid="even"), start, targets=targets)
    assert found.converged
    close(found.params["coefs"], truth.coefs, 1e-6)
    close(found.params["cov"], truth.cov, rtol=1e-6)


@pytest.mark.slow
def test_a_persistent_var_from_its_moments_starting_at_a_repeated_root():
    truth = named_var("gospodinov_lkhagvasuren")
    targets = {"cov": true_cov(truth), "autocov": np.asarray(truth.coefs) @ true_cov(truth)}
    near, far = ({"coefs": 0.9 * np.eye(2), "cov": [[v, 0], [0, v]]} for v in (4e-4, 1))
    found = jd.calibrate(
        lambda params: jd.maxent(jd.VAR(**params), 9, grid="even"), near, targets=targets, starts=[far]
    )
    for run in found.runs:
        assert run.converged and len(run.history) < 150
        close(run.params["coefs"], truth.coefs, 1e-6)
        close(run.params["cov"], truth.cov, 1e-6 * np.diag(truth.cov).min())


def two_states(params):
    """Its standard deviation is `std`, and its autocorrelation at lag k is `rho ** k`."""
    stay = (1 + params["rho"]) / 2
    return jd.Chain.from_matrix([[stay, 1 - stay], [1 - stay, stay]], [-params["std"], params["std"]])


@pytest.mark.slow
def test_covariance_targets_at_several_lags_and_impossible_ones():
    start = {"rho": 0.1, "std": 50}
    targets = {"autocov(2)": 4 * 0.99**2, "cov": 4, "autocov(1)": 4 * 0.99, "autocov(5)": 4 * 0.99**5}
    found = jd.calibrate(two_states, start, targets=targets)
    close([found.params["rho"], found.params["std"]], [0.99, 2], 1e-6)
    # No process has these, and the nearest lies where rho reaches one.
    found = jd.calibrate(two_states, start, targets={"cov": 4, "autocov": 5})
    assert found.params["rho"] > 0.999 and found.loss > 0.01
    with pytest.raises(ValueError, match="'std'.* not above zero"):
        jd.calibrate(two_states, start, targets={"std": -1})
    close(jd.calibrate(lambda x: {"cov": 2 * x}, 1.0, targets={"cov": -1}).params, -0.5, 1e-9)


@pytest.mark.slow
def test_the_skewness_and_kurtosis_of_a_mixture_shock():
    def chain(params):
        shock = jd.GaussianMixture(
            weights=params["weights"], means=[params["jump"], 0], stds=[params["std"], 1]
        )
        return jd.maxent(jd.AR(coefs=[0], shock=shock), 15, moments=4, grid="even", span=6)

    raw = [0.1 * stats.norm(-2, 1.5).moment(k) + 0.9 * stats.norm.moment(k) for k in (1, 2, 3, 4)]
    variance = raw[1] - raw[0] ** 2
    third = raw[2] - 3 * raw[0] * raw[1] + 2 * raw[0] ** 3
    fourth = raw[3] - 4 * raw[0] * raw[2] + 6 * raw[0] ** 2 * raw[1] - 3 * raw[0] ** 4
    targets = {"skewness": third / variance**1.5, "kurtosis": fourth / variance**2}
    found = jd.calibrate(
        chain, {"weights": [0.1, 0.9], "jump": -1, "std": 1.2}, targets=targets, fixed=["weights"]
    )
    close([found.params["jump"], found.params["std"]], [-2, 1.5], 1e-6)
    close(found.params["weights"], [0.1, 0.9])


def test_any_optimizer_masks_and_an_honest_status(capsys):
    def loss(params):
        return ((params["x"] - 3) ** 2).sum()

    found = jd.calibrate(
        loss,
        {"x": [1, 1]},
        fixed={"x": [True, False]},
        constraints={"x": (0, 2)},
        optimizer=optax.adam(0.1),
        max_steps=20,
        progress=True,
    )
    assert found.status == "max_steps" and not found.converged and len(found.history) == 20
    assert found.params["x"][0] == 1 < found.params["x"][1] < 2
    assert "calibrate" in capsys.readouterr().err


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-8, 0), (1e12, 0), (1, 1e4)])
def test_convergence_depends_on_neither_the_start_nor_the_scale(scale, offset):
    found = jd.calibrate(
        lambda p: offset + scale * (p["sigma"] ** 2 - 1e-2) ** 2 / 1e-4,
        {"sigma": 100},
        starts=[{"sigma": 0.1}],
    )
    for run in found.runs:
        assert run.converged
        close(run.params["sigma"], 0.1, rtol=1e-6)


def test_a_binding_constraint_converges_but_a_jump_or_tiny_steps_stall():
    bound = jd.calibrate(lambda p: (p["rho"] - 2) ** 2, {"rho": 0.5})
    assert bound.converged and bound.params["rho"] > 1 - 1e-9
    jump = jd.calibrate(lambda x: (x - 3) ** 2 + 10.0 * (x > 2), 0.0)
    assert jump.status == "stalled" and 1.9 < jump.params <= 2
    assert jd.calibrate(lambda x: (x - 3) ** 2, 0.0, optimizer=optax.sgd(1e-12)).status == "stalled"


@pytest.mark.slow
def test_float32_converges_and_rounding_is_not_taken_for_a_minimum():
    start = {"rho": np.float32(0.5), "std": np.float32(1)}
    found = jd.calibrate(two_states, start, targets={"autocorr": 0.99, "std": 0.01})
    assert found.converged and found.params["rho"].dtype == np.float32
    close([found.params["rho"], found.params["std"]], [0.99, 0.01], rtol=1e-5)
    assert not jd.calibrate(lambda x: -x, np.float32(0)).converged


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.1)], ids=["lbfgs", "sgd"])
def test_a_nan_loss_stops_at_the_last_good_point(optimizer):
    found = jd.calibrate(lambda x: jnp.where(x < 2, (x - 3) ** 2, jnp.nan), 0.0, optimizer=optimizer)
    assert found.status == "nan" and "NaN" in found.message
    assert 1 < found.params < 2
    close(found.loss, (found.params - 3) ** 2, 1e-14)


def test_bad_calibrations_name_the_parameter():
    with pytest.raises(ValueError, match="rho=1.2 is not strictly inside"):
        jd.calibrate(lambda p: p["rho"], {"rho": 1.2})
    with pytest.raises(ValueError, match="fixed names 'sigma'"):
        jd.calibrate(lambda p: p["rho"], {"rho": 0.2}, fixed=["sigma"])


def test_the_stationary_map_covers_exactly_the_stationary_vars():
    forward, inverse = jax.jit(MAPS["stationary"].forward), jax.jit(MAPS["stationary"].inverse)
    rng = np.random.default_rng(0)
    for free in 2 * rng.normal(size=(30, 2, 2, 2)):
        coefs = np.asarray(forward(free))
        assert np.abs(np.linalg.eigvals(np.vstack([np.hstack(coefs), np.eye(2, 4)]))).max() < 1
        close(inverse(coefs), free, 1e-6)
    far_from_normal = np.stack([with_roots(0, [0.9, 0.5]) * [[1, 50], [1 / 50, 1]], np.zeros((2, 2))])
    close(forward(inverse(far_from_normal)), far_from_normal, 1e-9)
    assert not np.isfinite(inverse(1.2 * far_from_normal)).all()


def kalman(data, rho, sigma, noise):
    mean, variance, total, means = 0, sigma**2 / (1 - rho**2), 0, []
    for period in data:
        for y in period[~np.isnan(period)]:
            total += stats.norm.logpdf(y, mean, np.sqrt(variance + noise**2))
            gain = variance / (variance + noise**2)
            mean, variance = mean + gain * (y - mean), variance * (1 - gain)
        means.append(mean)
        mean, variance = rho * mean, rho**2 * variance + sigma**2
    return total, means


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.device
def test_the_likelihood_converges_to_the_kalman_filters():
    data = np.random.default_rng(0).normal(size=(40, 2)) + np.sin(np.arange(40) / 3)[:, None]
    data[5], data[9, 0] = np.nan, np.nan
    truth, means = kalman(data, 0.7, 0.6, 0.8)

    def run(rho, n):
        chain = jd.maxent(jd.AR1(rho=rho, sigma=0.6), n)
        found = jd.filter_states(chain, lambda y, x: jax.scipy.stats.norm.logpdf(y, x, 0.8), data)
        return found.log_likelihood, found

    errors = [abs(run(0.7, n)[0] - truth) for n in (3, 9)]
    (value, found), slope = jax.jit(jax.value_and_grad(run, has_aux=True), static_argnums=1)(0.7, 41)
    assert abs(value - truth) < 1e-8 < errors[1] < errors[0]
    close(found.means, means, 1e-8)
    close(found.probabilities.sum(1), 1, 1e-14)
    close(slope, (kalman(data, 0.70001, 0.6, 0.8)[0] - kalman(data, 0.69999, 0.6, 0.8)[0]) / 2e-5, rtol=1e-6)
    with pytest.raises(ValueError, match="data=9 is partly missing"):
        jd.log_likelihood(jd.maxent(jd.AR1(rho=0.7, sigma=0.6), 9), lambda y, x: -((y - x) ** 2).sum(), data)


def bowl(p):
    return (p["a"] - 1) ** 2 + 10 * (p["b"] + 2) ** 2


def test_the_loss_is_that_of_the_parameters_returned():
    projected = optax.chain(optax.lbfgs(), optax.keep_params_nonnegative())
    found = jd.calibrate(bowl, {"a": 3.0, "b": 3.0}, optimizer=projected)
    close(found.loss, bowl(found.params), 1e-12)
    close(found.loss, 40, rtol=1e-2)


def test_an_optimizer_may_wait_and_one_that_cannot_step_is_named():
    waiting = optax.chain(optax.sgd(0.004), optax.apply_every(8))
    for optimizer in (optax.MultiSteps(optax.adam(0.1), 8), waiting):
        assert jd.calibrate(bowl, {"a": 3.0, "b": 3.0}, optimizer=optimizer, max_steps=3000).loss < 1e-6
    with pytest.raises(TypeError, match="optimizer=lookahead"):
        jd.calibrate(bowl, {"a": 3.0, "b": 3.0}, optimizer=optax.lookahead(optax.sgd(0.1), 5, 0.5))
