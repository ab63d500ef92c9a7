"""Parts that compose into a household's income, chains counted from data, and the ways out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MIXTURE, ROOT, check_gradient, close
from scipy import stats
from scipy.io import loadmat

import jaxdisc as jd
from jaxdisc.cli import command

TYPES = jd.Distribution(np.array([-0.3, 0.7]), np.array([0.7, 0.3]), 0).to_chain(permanent=True)
LIFE = jd.LifeCycleAR1(ages=4, rho=1, sigma=0.1, drift=0.05, initial=jd.Normal(std=0.2))
FIRST = jd.Chain.from_matrix([[0.9, 0.1], [0.3, 0.7]], [1.0, 2.0])
SECOND = jd.Chain.from_matrix([[0.5, 0.5, 0], [0.2, 0.6, 0.2], [0, 0.1, 0.9]], [10.0, 20.0, 30.0])


@pytest.fixture(scope="module")
def life():
    return jd.Chain.product(TYPES, jd.rouwenhorst(LIFE, 3))


@pytest.mark.parametrize(
    ("shock", "law"),
    [
        (jd.Normal(std=2, mean=1), stats.norm(1, 2)),
        (jd.LogNormal(log_std=0.8), stats.lognorm(0.8)),
        (jd.StudentT(df=3, std=3**0.5), stats.t(3)),
    ],
)
def test_equiprobable_points_are_the_cells_means(shock, law):
    points, weights, matched = jd.Distribution.equiprobable(shock, 5)
    edges = law.ppf(np.linspace(0, 1, 6))
    close(points, [5 * law.expect(lb=edges[k], ub=edges[k + 1]) for k in range(5)], 1e-8)
    close(weights, 0.2)
    assert matched == 1


def test_equiprobable_mixture_against_a_sorted_sample_and_its_gradient():
    rng = np.random.default_rng(0)
    part = rng.choice(3, 10**6, p=MIXTURE["weights"])
    sample = np.sort(rng.normal(np.take(MIXTURE["means"], part), np.take(MIXTURE["stds"], part)))
    close(
        jd.Distribution.equiprobable(jd.GaussianMixture(**MIXTURE), 4).points,
        sample.reshape(4, -1).mean(1),
        5e-4,
    )
    check_gradient(
        lambda t: jd.Distribution.equiprobable(jd.LogNormal(log_std=t[0], log_mean=t[1]), 4).points[1]
    )


def test_an_atom():
    law = jd.Distribution(np.array([0.5, 1.5]), np.array([0.5, 0.5]), 2)
    close(law.with_atom(0.3, 0.1).points, [0.3, 0.5, 1.5])
    points, weights, matched = law.with_atom(0.3, 0.1, keep_mean=True)
    close([*weights, points @ weights, points[2] / points[1], matched], [0.1, 0.45, 0.45, 1, 3, 1], 1e-15)
    with pytest.raises(ValueError, match="probability"):
        law.with_atom(0, 1.5)
    with pytest.raises(ValueError, match="pass levels"):
        law._replace(points=np.array([-1.0, 1])).with_atom(-3, 0.1, keep_mean=True)


def test_a_type_never_changes_but_has_a_law():
    chain = jd.Chain.product(FIRST, TYPES)
    close(chain.P, np.kron(FIRST.P, np.eye(2)))
    close(chain.stationary(), np.kron([0.75, 0.25], [0.7, 0.3]), 1e-15)
    close(chain.autocov(9)[1, 1], 0.21, 1e-15)


def test_a_type_is_redrawn_at_birth_only(life):
    found = LIFE.by_age(life)
    close(found.P, [np.kron(np.eye(2), x) for x in LIFE.by_age(jd.rouwenhorst(LIFE, 3)).P], 1e-15)
    close(found.variance, [[0.21, 0.04 + 0.01 * age] for age in range(4)], 1e-15)
    close(life.push(np.eye(24)[3]).reshape(2, -1).sum(1), [0.7, 0.3], 1e-15)
    close(life.stationary(), jd.Chain.from_matrix(life.P).stationary(), 1e-15)
    close(jd.to_levels(life, by_age=True).by_age().mean, 1, 1e-15)
    with pytest.raises(ValueError, match="no age"):
        FIRST.by_age()


def test_a_discrete_variable_follows_the_same_periods_state(life):
    chance = np.asarray(jax.nn.sigmoid(life.states[:, 1] - life.states[:, 2]))
    chain, rows = life.with_discrete(chance, [5, 7]), np.column_stack([1 - chance, chance])
    close(chain.P, (np.asarray(life.P)[:, :, None] * rows).reshape(24, 48).repeat(2, 0), 1e-15)
    close(chain.stationary(), (np.asarray(life.stationary())[:, None] * rows).ravel(), 1e-15)
    found = chain.by_age()
    close(np.einsum("ti,tij->tj", found.mass[:-1], found.P), found.mass[1:], 1e-15)
    close(chain.states[:2, 3], [5, 7])
    with pytest.raises(ValueError, match="negative"):
        life.with_discrete(1.2)


def test_types_and_ages_survive_a_file(life, tmp_path):
    life.save(tmp_path / "life.npz")
    for path in (tmp_path / "life.npz", ROOT / "tests/data/format-2.npz"):
        loaded = jd.load(path)
        assert jax.tree.structure(loaded) == jax.tree.structure(life)
        close(loaded.stationary(), life.stationary(), 1e-15)
    close(jd.load(ROOT / "tests/data/format-1-life.npz").by_age().variance, [0.04, 0.05, 0.06, 0.07], 1e-15)


def test_fit_agrees_with_quantecon():
    data = np.random.default_rng(0).choice([0.5, 1, 4], (300, 2))
    for series in (data[:, 0], data):
        theirs, ours = pytest.importorskip("quantecon").markov.estimate_mc(series), jd.Chain.fit(series)
        close(ours.P, theirs.P, 1e-15)
        close(ours.states, theirs.state_values)


def test_fit_of_a_panel():
    panel = np.array([[0.1, 0.9, np.nan, 0.2], [1.1, 1.2, 0, 0], [0, 0, 1, 1]])
    close(jd.Chain.fit(panel, states=[0, 1]).P, [[1 / 2, 1 / 2], [1 / 3, 2 / 3]], 1e-15)
    long = pytest.importorskip("pandas").DataFrame(panel).stack()[::-1]
    close(jd.Chain.fit(long, states=[0, 1]).P, [[1 / 2, 1 / 2], [1 / 3, 2 / 3]], 1e-15)
    found = jd.Chain.fit(panel, states=[0, 1], by_age=True).by_age()
    close(found.P, [[[0.5, 0.5], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, 1]]])
    close(found.mass[0], [2 / 3, 1 / 3], 1e-15)
    cells = jd.Chain.fit([1, 2, 7, 3, 9, 8], 2)
    close(cells.states, [2, 8])
    close(cells.P, [[1 / 3, 2 / 3], [1 / 2, 1 / 2]], 1e-15)


def test_fit_says_when_it_takes_a_narrow_array_for_a_panel():
    data = np.random.default_rng(0).normal(size=(200, 3))
    with pytest.warns(UserWarning, match="200 people over 3 periods"):
        close(jd.Chain.fit(data, 7).P, jd.Chain.fit(data, 7, panel=True).P)


def test_fit_says_what_it_could_not_count():
    with pytest.warns(UserWarning, match="such as 2, which is never left"):
        close(jd.Chain.fit([0, 1, 0, 1, 2]).P[2], [0.25, 0.5, 0.25])
    with pytest.warns(UserWarning, match="never seen"):
        assert jd.Chain.fit([0, 1, 0, 0], states=[0, 1, 5]).stationary()[2] == 0
    with pytest.raises(ValueError, match="not discrete"):
        jd.Chain.fit(np.linspace(0, 1, 99))


@pytest.mark.parametrize("sign", [1, -1])
def test_ties_give_fewer_states(sign):
    data = sign * np.array(([3] * 12 + [2.5, 1.5, 0.5, 0.2, 1, 2]) * 10)
    with pytest.warns(UserWarning, match="of the 4 states of n=4, since tied values") as caught:
        chain = jd.Chain.fit(data, 4)
    assert len(caught) == 1 and (np.diff(chain.states) > 0).all()
    tied = chain.index(sign * 3.0)
    close([chain.states[tied], chain.P[tied, tied]], [sign * 3, 11 / 12], 1e-14)
    if sign == 1:
        close(chain.states, [1.04, 2.5, 3], 1e-14)
        close(chain.P[tied] @ chain.states, 35.5 / 12, 1e-14)


@pytest.mark.filterwarnings("error")
def test_fewer_or_chosen_states_settle_ties():
    data = ([3] * 12 + [2.5, 1.5, 0.5, 0.2, 1, 2]) * 10
    close(jd.Chain.fit(data, 2).states, [7.7 / 6, 3], 1e-14)
    close(jd.Chain.fit(data, states=[0.5, 1.5, 2.5, 3]).P[3], [0, 0, 1 / 12, 11 / 12], 1e-14)


def test_an_age_with_ties_repeats_its_last_state():
    panel = np.array([[0.0, 1, 5], [0, 1, 5], [0, 2, 7], [0, 2, 7]])
    with pytest.warns(UserWarning, match="only 1 of the 2 states of n=2 at age 0") as caught:
        chain = jd.Chain.fit(panel, 2, by_age=True)
    assert len(caught) == 1
    close(chain.P[chain.index([0, 0])] @ chain.states, [1.5, 1], 1e-14)
    close(chain.stationary() @ chain.states, [2.5, 1], 1e-12)


def test_index_does_not_depend_on_units(life):
    chain, points = jd.Chain.product(FIRST, SECOND), np.array([[1.4, 26], [1.6, 14], [-9, 16]])
    for units in ([[1.0, 1.0]], [[1e6, 1e-3]]):
        close(chain.with_states(chain.states * np.array(units)).index(points * units), [2, 3, 1])
    assert SECOND.index(16) == 1 and jax.jit(SECOND.index)(jnp.nan) == -1
    assert life.states[life.index([0.7, 9, 0]), 2] == 0
    with pytest.raises(ValueError, match="2 state variables"):
        chain.index([1, 2, 3])


def test_each_axis_by_itself(life):
    for (grid, matrix), part in zip(jd.Chain.product(FIRST, SECOND).per_axis(), (FIRST, SECOND), strict=True):
        close(grid, part.states)
        close(matrix, part.P)
    coupled = jd.tauchen(jd.VAR(coefs=[[0.5, 0.2], [0, 0.5]], cov=np.eye(2)), 3)
    with pytest.raises(ValueError, match="no matrix of its own"):
        coupled.per_axis()
    with pytest.raises(ValueError, match="no grid of its own"):
        life.per_axis()


def test_the_layout_of_vfi_toolkit(life, tmp_path):
    path = tmp_path / "chain.mat"
    jd.Chain.product(FIRST, SECOND).save(path, layout="vfi")
    saved = loadmat(path)
    assert saved["n_z"].tolist() == [[2, 3]] and saved["z_grid"][:3].tolist() == [[1, 10], [2, 10], [1, 20]]
    close(saved["pi_z"], np.kron(SECOND.P, FIRST.P))
    life.save(path, layout="vfi")
    saved, alone = loadmat(path), jd.rouwenhorst(LIFE, 3).by_age()
    assert (saved["z_grid_J"].shape, saved["pi_z_J"].shape) == ((6, 2, 4), (6, 6, 4))
    close(saved["z_grid_J"][::2, 1].T, alone.states)
    close(saved["pi_z_J"][:, :, 1], np.kron(alone.P[1], np.eye(2)))
    close(saved["jequaloneDist_z"][:, 0], np.kron(alone.mass[0], np.array([0.7, 0.3])), 1e-15)
    arguments = ["--method", "tauchen", "--n", "3", "--layout", "vfi", "--no-cache", "--out"]
    assert command.main([*arguments, str(path)]) == 0 and loadmat(path)["z_grid"].shape == (9, 2)
    assert command.main([*arguments, str(tmp_path / "chain.npz")]) == 2
