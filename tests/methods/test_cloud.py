"""Point clouds, against the closed forms of Gaussian VARs. Few sizes are used, since each one compiles."""

import os
import re
import subprocess
import sys
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cloud_scores import large_var, scores, sparse_matrix
from helpers import OPTIMIZED, ROOT, close, cpu_mesh, quiet
from scipy.io import loadmat
from scipy.spatial import KDTree
from var_population import random_var

import jaxdisc as jd
from jaxdisc.cli import command
from jaxdisc.methods.cloud import cells, placing
from jaxdisc.methods.maxent import api
from jaxdisc.solver import ridge

COEFS = np.array([[[0.6, 0.1], [-0.1, 0.4]], [[0.2, 0], [0.1, -0.2]]])
COV = np.array([[1, 0.3], [0.3, 0.5]])
STATES = 2048


def lagged(coefs=COEFS, cov=COV):
    return jd.VAR(coefs=coefs, cov=cov, mean=np.array([1, -2], cov.dtype), names=["a", "b"])


@cache
def pinned():
    return jd.fit_grid(lagged(), grid="cloud", max_states=STATES)


@pytest.mark.device
def test_a_row_with_a_ridge_meets_its_first_order_conditions_and_has_their_derivative():
    rng = np.random.default_rng(0)
    # The targets of the last rows lie outside the hull of their points.
    priors, features = (
        5 * rng.normal(size=(40, 30)),
        8 * (rng.normal(size=(40, 30, 9)) + np.linspace(0, 2, 40)[:, None, None]),
    )
    solve = jax.jit(jax.vmap(lambda prior, own: ridge.minimize(prior, own.T, jnp.zeros(9), 1e-6)))
    found = np.asarray(solve(priors, features))
    p = np.asarray(jax.nn.softmax(priors + np.einsum("rnl,rl->rn", features, found)))
    close(np.einsum("rn,rnl->rl", p, features), -found, 3e-5)
    slope = jax.jvp(lambda x: solve(priors, x * features), (1.0,), (1.0,))[1]
    close(slope, (solve(priors, 1.001 * features) - solve(priors, 0.999 * features)) / 0.002, 2e-3)


@pytest.mark.device
def test_a_real_var_with_lags_and_no_outer_point_that_absorbs():
    process = large_var("us2x2")
    chain = jd.maxent(process, grid="cloud", max_states=STATES)
    found, matrix = scores(process, chain, rate=1), sparse_matrix(chain)
    limits = {
        "cov": 1e-10,
        "autocov": 6e-6,
        "variance": 0.022,
        "bond": 0.06,
        "tree": 1e-3,
        "call": 0.01,
        "tail": 0.05,
    }
    assert all(found[key] < limit for key, limit in limits.items()), found
    close(matrix.sum(1), 1, 1e-13)
    # The outer tenth of the points hold little mass, and are left as fast as the process would leave them.
    x, law = np.asarray(chain.states[:, :2]) - np.asarray(process.mean), np.asarray(chain.stationary())
    distances = (x @ np.linalg.inv((x.T * law) @ x) * x).sum(1)
    outer = distances > np.quantile(distances, 0.9)
    close(law[outer].sum(), np.exp(-distances[outer].min() / 2), rtol=0.15)
    assert matrix.diagonal().max() < 0.5 and law.max() < 20 / STATES


@pytest.mark.slow
def test_the_same_chain_every_time_and_in_any_units():
    chain, units = jd.maxent(lagged(), grid="cloud", max_states=STATES + 1), np.array([1e-4, 1e3])
    for ours, again in zip(
        jax.tree.leaves(chain), jax.tree.leaves(jd.maxent(lagged(), grid=pinned())), strict=True
    ):
        np.testing.assert_array_equal(ours, again)
    other = jd.maxent(
        lagged(COEFS * np.outer(units, 1 / units), COV * np.outer(units, units)),
        grid="cloud",
        max_states=STATES,
    )
    mean = np.array([1, -2, 1, -2])
    close((np.asarray(other.states) - mean) / np.tile(units, 2), np.asarray(chain.states) - mean, 1e-6)


def test_the_states_are_forecasts_and_the_report_says_what_is_approximate(tmp_path):
    process, history = lagged(), np.array([[1.5, -2.2], [0.4, -1.6]])
    chain = jd.maxent(process, grid=pinned())
    assert chain.names == ("a", "b", "E a[+1]", "E b[+1]") and chain.moments == 0 and not chain.matched.any()
    forecast = [1, -2] + COEFS[0] @ (history[1] - [1, -2]) + COEFS[1] @ (history[0] - [1, -2])
    close(state := process.forecast_state(history), [*history[1], *forecast], 1e-14)
    frame = pytest.importorskip("pandas").DataFrame({"b": [0, *history[:, 1]], "a": [0, *history[:, 0]]})
    close(process.forecast_state(frame), state)
    close(chain.expect(chain.states)[chain.index(state), :2], forecast, 0.15)
    with pytest.raises(ValueError, match=r"pass \(2, 2\)"):
        process.forecast_state(history[:1])

    chain.save(tmp_path / "cloud.npz")
    report, found = jd.accuracy(jd.load(tmp_path / "cloud.npz"), process), scores(process, chain)
    assert 0 < report.announced <= report.conditional_variance.weighted * 1.01 < 2 * found["variance"]
    assert report.cov_error < 1e-8 and report.autocov_error <= found["autocov"] * 1.01 + 1e-9
    assert re.search(r"announced early .* \d", str(report)) and report.distribution_error < 0.08


@pytest.mark.slow
def test_a_value_at_an_observed_state_on_a_cloud_that_dropped_directions():
    process = large_var("us3x4")
    with quiet():
        chain = jd.maxent(process, grid="cloud", max_states=STATES)
    assert np.linalg.matrix_rank(np.cov(chain.states.T), 1e-8) < 12
    path, coefs = np.tile(process.mean, (4, 1)), np.asarray(process.coefs)
    for shock in np.random.default_rng(0).multivariate_normal(process.intercept, process.cov, 56):
        path = np.r_[path, [shock + np.einsum("lij,lj->i", coefs, path[:-5:-1])]]
    today = np.array([process.forecast_state(path[:t]) for t in range(4, 60, 4)])
    # The variables themselves are kept, and their forecasts nearly so.
    found, stds = jd.models.interpolate(chain, chain.states, today), np.diag(chain.cov()) ** 0.5
    close(found[:, :3], today[:, :3], 1e-5)
    close((np.asarray(found) - today) / np.asarray(stds), 0, 0.25)


def log_bond(values, grid):
    """The log of the mean price of a ten-period bond, whose rate is a tenth of the first variable less its mean."""
    chain = jd.maxent(
        lagged(values[0] * COEFS.astype(values.dtype), values[1] * COV.astype(values.dtype)), grid=grid
    )
    discount = jnp.exp((1 - chain.states[:, 0]) / 10)
    price = jax.lax.fori_loop(0, 10, lambda _, price: chain.expect(discount * price), jnp.ones_like(discount))
    return jnp.log((chain.stationary() * price).sum())


def true_log_bond(values):
    (first, second), responses = values[0] * COEFS, [np.zeros((2, 2)), np.eye(2)]
    for _ in range(400):
        responses.append(first @ responses[-1] + second @ responses[-2])
    sums = np.stack([np.convolve(x, np.ones(10)) for x in np.array(responses)[:, 0].T], 1)
    return (sums @ (values[1] * COV) * sums).sum() / 200


def test_a_pinned_cloud_has_the_slope_of_the_true_autocovariance():
    def process(rho):
        return jd.VAR(coefs=rho * np.eye(1), cov=np.eye(1))

    grid = jd.fit_grid(process(0.6), grid="cloud", max_states=256)
    slope = jax.jit(jax.grad(lambda rho: jd.maxent(process(rho), grid=grid).autocov(1).sum()))(0.6)
    close(slope, (1 + 0.6**2) / (1 - 0.6**2) ** 2, rtol=1e-6)


@pytest.mark.slow
def test_a_pinned_cloud_under_jit_vmap_and_grad_in_float32_and_for_a_tpu():
    points, step = np.array([[1, 1], [0.97, 1.2], [3, 1]]), 1e-5 * np.eye(2)
    both = jax.jit(jax.vmap(jax.value_and_grad(log_bond), (0, None)), compiler_options=OPTIMIZED)
    values, gradients = both(np.float32(points), pinned())
    assert values.dtype == np.float32 and np.isnan(values[2])
    for point, value, gradient in zip(points[:2], values, gradients, strict=False):
        close(value, true_log_bond(point), rtol=7e-3)
        close(
            gradient, [(true_log_bond(point + h) - true_log_bond(point - h)) / 2e-5 for h in step], rtol=0.02
        )
    text = jax.export.export(both, platforms=["cuda", "tpu"])(np.float32(points), pinned()).mlir_module()
    assert all("[HIGHEST, HIGHEST]" in x for x in re.findall(r"stablehlo\.dot_general.*", text))


@pytest.mark.cpu
@pytest.mark.slow
def test_a_cloud_is_sharded_by_rows():
    mesh = cpu_mesh(count=3)
    single, spread = (jd.maxent(lagged(), grid=pinned(), mesh=x) for x in (None, mesh))
    assert {shard.data.shape[0] for shard in spread.factors[0].addressable_shards} == {-(-STATES // 3)}
    close(spread.states, single.states, 1e-5)
    close(spread.expect(single.states), single.expect(single.states), 1e-5)


@pytest.mark.slow
def test_a_cloud_that_is_too_small_warns_with_a_size_that_mends_it():
    with pytest.warns(jd.MomentWarning, match="too few points lie within reach") as caught:
        jd.fit_grid(process := large_var("us3x2"), grid="cloud", max_states=512)
    jd.fit_grid(
        process, grid="cloud", max_states=int(re.search(r"max_states=(\d+)", str(caught[0].message))[1])
    )
    with pytest.warns(jd.MomentWarning, match="keeps .* of the 28 dimensions.*No cloud that fits in memory"):
        jd.fit_grid(large_var("us7x4"), grid="cloud", max_states=512)
    with pytest.warns(jd.MomentWarning, match="feedback on its rows stalled.*max_states"):
        jd.maxent(lagged(np.array([[[0.7, 0.1], [-0.1, 0.4]], [[0.28, 0], [0.1, -0.2]]])), grid=pinned())


@pytest.mark.parametrize(
    ("process", "options", "cause"),
    [
        (jd.AR1(rho=0.9, sigma=1), {}, "takes a Gaussian jd.VAR"),
        (jd.VAR(coefs=COEFS[0], cov=np.diag([1, 0])), {}, "cov is singular"),
        (jd.VAR(coefs=[[0.5, 0.2], [1, 0]], cov=np.diag([1, 0])), {}, "companion form"),
        (random_var(28, 0), {}, "at most 16 variables"),
        (lagged(), {"n": 9}, "n=9 has no meaning on a cloud"),
        (lagged(), {"moments": 4}, "moments=4 has no meaning"),
        (lagged(), {"max_states": 100}, "pass at least 256"),
        (lagged(), {"max_states": 10**9}, "Lower max_states"),
    ],
)
def test_what_a_cloud_cannot_take_is_named(process, options, cause):
    with pytest.raises(ValueError, match=cause):
        jd.maxent(process, grid="cloud", **options)


def test_a_traced_or_a_different_var_needs_its_own_pinned_cloud():
    with pytest.raises(TypeError, match="fit_grid"):
        jax.jit(lambda process: jd.maxent(process, grid="cloud"))(lagged())
    with pytest.raises(ValueError, match="another size"):
        jd.maxent(random_var(4, 0), grid=pinned())


@pytest.mark.slow
def test_one_lag_switches_to_a_cloud_and_lags_only_point_to_it(monkeypatch):
    for name in ("us3x4", "us7x4"):
        with pytest.raises(ValueError, match=r'call jd.maxent\(process, grid="cloud"\)'):
            jd.maxent(large_var(name))
    with pytest.raises(ValueError, match="this VAR has 28"):
        jd.maxent(random_var(28, 0))
    monkeypatch.setattr(api, "DEFAULT_STATES", STATES)
    with pytest.warns(jd.MomentWarning, match='grid="cloud"'):
        assert len(jd.maxent(large_var("us3x2")).shape) == 6
    with pytest.warns(jd.MomentWarning, match="least found"):
        assert len(jd.maxent(random_var(4, 0)).shape) == 4
    with pytest.warns(jd.MomentWarning, match="as good as a point cloud"):
        chain = jd.maxent(process := large_var("us6x1"))
    found = scores(process, chain)
    assert chain.shape == (STATES,) and found["autocov"] < 3e-4 and found["tree"] < 6e-3


def test_searching_some_cells_leaves_the_rows_priors_unbiased(monkeypatch):
    """With more cells than are searched, a row's weighted successors still have the shock's mean and variance."""
    monkeypatch.setattr(cells, "_CANDIDATES", 1536)
    half, successors, log_weights, law = map(np.asarray, placing.place(0.8 * np.eye(3), 8192, 100))
    shocks = (np.r_[half, -half][successors] - 0.8 * half[:, None]) / 0.6
    p = np.asarray(jax.nn.softmax(log_weights - (shocks**2).sum(2) / 2))
    close(np.einsum("r,rk,rkd->d", law, p, shocks**2), 1, 0.03)


def test_a_cloud_with_many_cells_for_its_candidates_still_finds_a_rows_neighbours(monkeypatch):
    """At this ratio of candidates to states, that of a million, the feedback diverges if only they are searched."""
    monkeypatch.setattr(cells, "_CANDIDATES", 256)
    count, coefs = 2**14, 0.95 * np.eye(10, dtype=np.float32)
    half = cells.in_cells(2 * np.random.default_rng(0).normal(size=(count, 10)).astype(np.float32))
    successors, _ = cells.successors(count, 32, 2**17, half, np.zeros(half.shape[:2], np.float32), coefs)
    half = np.asarray(half).reshape(count, 10)
    distances = ((np.r_[half, -half][None] - 0.95 * half[::128, None]) ** 2).sum(2)
    # A row's own state is the nearest, so we look at the four after it.
    found = np.sort(np.take_along_axis(distances, np.asarray(successors)[::128], 1))[:, 1:5]
    assert found.mean() < 1.16 * np.sort(distances)[:, 1:5].mean()


@pytest.mark.slow
def test_refine_and_the_command(tmp_path, capsys):
    with pytest.warns(jd.ConvergenceWarning):
        found = jd.refine(
            lambda chain: chain.cov()[0, 1], lagged(), grid="cloud", max_states=STATES, rtol=1e-14
        )
    assert [x.n_states for x in found.history] == [682, STATES]
    close(found.value, lagged().population().cov[0, 1], 1e-8)

    (tmp_path / "p.toml").write_text(
        f"coefs = {COEFS.tolist()}\ncov = {COV.tolist()}\nmean = [1, -2]\nnames = ['a', 'b']"
    )
    flags = ["--grid", "cloud", "--max-states", str(STATES), "--out", str(tmp_path / "c.npz"), "--no-cache"]
    assert (
        command.main([str(tmp_path / "p.toml"), *flags]) == 0 and "announced early" in capsys.readouterr().out
    )
    with quiet():
        close(jd.load(tmp_path / "c.npz").states, jd.maxent(lagged(), grid=pinned()).states, 1e-12)


def test_a_draws_nearest_point_is_found_among_the_cells():
    points, draws = np.random.default_rng(0).normal(size=(2, 1000, 3)).astype(np.float32)
    half = cells.in_cells(points)
    ordered = np.asarray(half).reshape(-1, 3)[:1000]
    close(np.sort(ordered, 0), np.sort(points, 0))
    nearest = KDTree(np.r_[ordered, -ordered]).query(draws)[1] % 1000
    counts = cells.pulls(1000, 2**17, half, cells.in_cells(draws))[:, -1]
    assert np.abs(np.asarray(counts) - np.bincount(nearest, minlength=1000)).sum() <= 20


@pytest.mark.slow
def test_the_cloud_does_not_depend_on_the_processors_instructions(tmp_path):
    script = (
        "import sys, jax, jaxdisc as jd; from cloud_scores import large_var; jax.config.update('jax_enable_x64', True);"
        "jd.maxent(large_var('us3x2'), grid='cloud', max_states=4000).save(sys.argv[1])"
    )
    for name, features in (("a", ""), ("b", "X86_V3 X86_V4 AVX512_ICL AVX512_SPR")):
        folders = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
        environment = os.environ | {"NPY_DISABLE_CPU_FEATURES": features, "PYTHONPATH": folders}
        subprocess.run(
            [sys.executable, "-W", "ignore", "-c", script, tmp_path / f"{name}.npz"],
            env=environment,
            check=True,
        )
    one, other = (jd.load(tmp_path / f"{name}.npz") for name in "ab")
    close(one.factors[1], other.factors[1])
    close(one.states, other.states, 1e-9)


@pytest.mark.slow
def test_a_pin_that_forgets_a_lag_or_is_far_off_warns():
    with pytest.warns(jd.MomentWarning, match="derivatives in the lags' coefficients are then wrong"):
        grid = jd.fit_grid(jd.VAR(coefs=[[[0.6]], [[0]]], cov=[[1]]), grid="cloud", max_states=512)
    with pytest.warns(jd.MomentWarning, match="far from where the cloud was pinned, and the directions"):
        jd.maxent(jd.VAR(coefs=[[[0.6]], [[-0.5]]], cov=[[1]]), grid=grid)
    coefs = np.array([[0.9, 0.1], [0, 0.5]])
    grid = jd.fit_grid(jd.VAR(coefs=coefs, cov=np.eye(2)), grid="cloud", max_states=2000)
    jd.maxent(jd.VAR(coefs=1.03 * coefs, cov=2 * np.eye(2)), grid=grid)
    with pytest.warns(jd.MomentWarning, match="pinned, and its rows' conditional variances are [23].% off"):
        jd.maxent(jd.VAR(coefs=coefs[::-1, ::-1], cov=np.eye(2)), grid=grid)


@pytest.mark.slow
def test_shocks_that_are_almost_one_get_advice_that_works():
    process = jd.VAR(coefs=[[0.9, 0.1], [0, 0.5]], cov=[[1, 0.9999], [0.9999, 1]])
    with pytest.warns(jd.MomentWarning, match="does not suit this VAR.*leave grid out"):
        jd.maxent(process, grid="cloud", max_states=2000)
    assert scores(process, jd.maxent(process))["variance"] < 1e-5


@pytest.mark.slow
def test_float32_warns_of_a_huge_mean_and_is_saved_for_matlab_in_doubles(tmp_path):
    process = jd.VAR(coefs=np.float32([[0.5]]), cov=np.float32([[1]]), mean=np.float32([1e7]))
    with pytest.warns(jd.MomentWarning, match="float32 rounds the states"):
        jd.maxent(process, grid="cloud", max_states=2600).save(tmp_path / "cloud.mat")
    content = loadmat(tmp_path / "cloud.mat")
    assert content["P"].dtype == content["states"].dtype == np.float64


@pytest.mark.slow
def test_the_default_keeps_a_tensor_grid_for_independent_variables_or_in_little_memory(monkeypatch):
    coefs = np.diag([0.99, 0.98, 0.97, 0.95, 0.9])
    with pytest.warns(jd.MomentWarning, match="least found"):
        assert len(jd.maxent(jd.VAR(coefs=coefs, cov=np.eye(5))).per_axis()) == 5
    monkeypatch.setattr(jd.limits, "chain_bytes", 2**25)
    with pytest.warns(jd.MomentWarning, match="least found"):
        assert len(jd.maxent(large_var("us6x1")).shape) == 6
