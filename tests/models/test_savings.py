"""The savings model against peers and closed forms, and our chains in the peers' own models."""

import jax
import numpy as np
import pytest
from helpers import ROOT, check_gradient, close

import jaxdisc as jd
from jaxdisc.models import Savings

ASSETS = np.expm1(np.linspace(0, np.log(201), 80))
MODEL = Savings(beta=0.95, gamma=2, r=0.02, assets=ASSETS)


def income(rho=0.9, sigma=0.25):
    return jd.to_levels(jd.rouwenhorst(jd.AR1(rho=rho, sigma=sigma), 5))


def theirs(chain, beta=0.95, gamma=2, r=0.02, wage=1, assets=ASSETS):
    block, (y, P) = pytest.importorskip("sequence_jacobian.hetblocks.hh_sim").hh, chain.to_numpy()
    inputs = {"Pi": P, "a_grid": assets, "y": wage * y, "r": r, "beta": beta, "eis": 1 / gamma}
    return block.steady_state(inputs, backward_tol=1e-12, forward_tol=1e-14)


@pytest.mark.parametrize(
    "changes", [{}, {"gamma": 1.5, "assets": ASSETS - 1}, {"gamma": 1, "r": 0.05, "assets": 5 * ASSETS}]
)
def test_the_steady_state_is_sequence_jacobians(changes):
    options = {"beta": 0.95, "gamma": 2, "r": 0.02, "assets": ASSETS} | changes
    found, peer = Savings(**options).solve(income()), theirs(income(), **options)
    close([found.aggregate_assets, found.aggregate_consumption], [peer["A"], peer["C"]], 1e-6)
    close(found.distribution, peer.internals["hh"]["D"], 1e-7)
    close(found.savings, peer.internals["hh"]["a"], 1e-6)
    assert 1e-7 < np.median(abs(found.euler_errors())) < 1e-4


@pytest.mark.slow
def test_the_equilibrium_clears_the_peers_market():
    found = MODEL.equilibrium(income(), alpha=0.3, delta=0.1)
    r, wage = float(found.model.r), float(found.model.wage)
    capital = theirs(income(), r=r, wage=wage)["A"]
    close([0.3 * capital**-0.7 - 0.1, 0.7 * capital**0.3], [r, wage], 1e-7)


def test_gradients_and_calibration():
    def wealth(t):
        return (
            Savings(beta=0.95 * t[2], gamma=2, r=0.02, assets=ASSETS)
            .solve(income(0.9 * t[0], 0.25 * t[1]))
            .aggregate_assets
        )

    check_gradient(wealth)
    chain = income()

    def ratio(params):
        found = Savings(**params, gamma=2, r=0.02, assets=ASSETS).solve(chain)
        return {"ratio": found.aggregate_assets / found.aggregate_income}

    found = jd.calibrate(ratio, {"beta": 0.9}, targets={"ratio": 3}, constraints={"beta": (0.8, 0.975)})
    close(theirs(chain, beta=float(found.params["beta"]))["A"], 3, 1e-5)


def test_permanent_types_solve_their_own_problems():
    types = jd.Distribution(np.array([0.5, 2]), np.array([0.8, 0.2]), 0).to_chain(permanent=True)
    apart = [Savings(beta=0.95, gamma=2, r=0.02, wage=x, assets=ASSETS).solve(income()) for x in (0.5, 2.0)]
    together = MODEL.solve(jd.Chain.product(types, income()))
    close(together.aggregate_assets, 0.8 * apart[0].aggregate_assets + 0.2 * apart[1].aggregate_assets, 1e-6)


def test_a_life_without_risk_smooths_consumption():
    chain = jd.rouwenhorst(jd.LifeCycleAR1(ages=6, rho=1, sigma=0.1), 3)
    pay = np.array([2, 2, 1.5, 1, 0.5, 0.5])
    found = Savings(beta=1 / 1.03, gamma=3, r=0.03, assets=np.linspace(0, 5, 201)).solve(
        chain, np.tile(pay, 3)
    )
    prices = 1.03 ** -np.arange(6)
    close(found.by_age(found.consumption), pay @ prices / prices.sum(), 1e-9)
    close([found.by_age(found.savings)[-1], found.distribution.sum()], [0, 1], 1e-12)


def test_a_risky_life_satisfies_the_euler_equation_and_the_budget():
    chain = jd.to_levels(jd.rouwenhorst(jd.LifeCycleAR1(ages=6, rho=1, sigma=0.2), 3))
    found = Savings(beta=0.99, gamma=2, r=0.03).solve(chain)
    assert abs(found.euler_errors()).mean() < 1e-4 < found.aggregate_assets
    close(found.aggregate_consumption, 1 + 0.03 * found.aggregate_assets, 1e-12)


def test_what_cannot_be_solved_says_why():
    with pytest.raises(ValueError, match="to_levels"):
        MODEL.solve(income().with_states(np.linspace(-1, 1, 5)))
    with pytest.raises(ValueError, match="without bound"):
        Savings(beta=0.99, r=0.02, assets=ASSETS).solve(income())
    with pytest.warns(jd.ConvergenceWarning, match="top of the grid"):
        Savings(beta=0.95, gamma=2, r=0.02, assets=ASSETS / 100).solve(income())


def test_quantecons_discrete_program_has_nearly_our_policy():
    (y, P), assets = income().to_numpy(), np.linspace(0, 30, 121)
    spent = 1.02 * assets[None, :, None] + y[:, None, None] - assets
    rewards = np.where(spent > 0, -1 / np.maximum(spent, 1e-9), -np.inf).reshape(605, 121)
    state, choice = np.nonzero(np.isfinite(rewards))
    columns = (121 * np.arange(5) + choice[:, None]).ravel()
    sparse = pytest.importorskip("scipy.sparse")
    moves = sparse.csr_matrix((P[state // 121].ravel(), columns, 5 * np.arange(len(state) + 1)))
    program = pytest.importorskip("quantecon").markov.DiscreteDP(
        rewards[state, choice], moves, 0.95, state, choice
    )
    policy, ours = assets[program.solve().sigma].reshape(5, 121), MODEL.solve(income()).savings
    close(policy[:, :80], [np.interp(assets[:80], ASSETS, row) for row in ours], 0.25)


@pytest.mark.slow
def test_hark_solves_our_chain_alike():
    markov = pytest.importorskip("HARK.ConsumptionSaving.ConsMarkovModel")
    from HARK.distributions import DiscreteDistributionLabeled

    (y, P), ones = income().to_numpy(), np.ones(5)
    agent = markov.MarkovConsumerType(
        cycles=0, CRRA=2.0, DiscFac=0.95, BoroCnstArt=0.0, aXtraMax=200, aXtraCount=200
    )
    names = ["PermShk", "TranShk"]
    laws = [DiscreteDistributionLabeled(np.ones(1), np.array([[1.0], [x]]), var_names=names) for x in y]
    agent.assign_parameters(
        MrkvArray=[P], IncShkDstn=[laws], Rfree=[1.02 * ones], LivPrb=[ones], PermGroFac=[ones]
    )
    agent.solve()
    ours = Savings(beta=0.95, gamma=2, r=0.02).solve(income())
    cash = 1.02 * np.asarray(ours.assets[:200])
    close([agent.solution[0].cFunc[j](cash + y[j]) for j in range(5)], ours.consumption[:, :200], rtol=5e-3)


@pytest.mark.slow
def test_the_earnings_page_agrees_with_a_direct_simulation(capsys):
    page = (ROOT / "docs/income.md").read_text(encoding="utf-8")
    code, found = (
        next(x for x in page.split("```python\n") if "0.959" in x and "jd.maxent" in x).split("```")[0],
        {},
    )
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        exec(code, found)
    assert f"```text\n{capsys.readouterr().out}```" in page
    rng, people = np.random.default_rng(0), 400_000

    def mixed(chance, mean, std, other):
        first = rng.random(people) < chance
        return rng.normal(np.where(first, mean, -chance * mean / (1 - chance)), np.where(first, std, other))

    z, fixed, variances = rng.normal(0, 0.714, people), rng.normal(0, 0.3, people), []
    for t in np.arange(1, 37) / 10:
        working = rng.random(people) > 1 / (1 + np.exp(3.353 + 0.859 * t + 5.034 * z + 2.895 * t * z))
        variances.append((z + fixed + mixed(0.13, 0.271, 0.285, 0.037))[working].var())
        z = 0.959 * z + mixed(0.407, -0.085, 0.364, 0.069)
    close(found["variance"], variances, rtol=0.015)
    assert code.count("\n") < 30


JOBS = jd.Chain.from_matrix([[0.5, 0.5], [0.075, 0.925]], [0.1, 1])


@pytest.mark.slow
def test_a_lag_or_a_regime_is_not_income(tmp_path):
    arma = jd.maxent(jd.ARMA(coefs=[0.9], ma=[-0.3], shock=jd.Normal(std=0.2)), 5)
    scales = jd.Chain.from_matrix([[0.9, 0.1], [0.3, 0.7]], [1.0, 1.3])
    regimes = jd.maxent(
        jd.RegimeVAR(var=jd.VAR(coefs=[[0.5]], cov=[[0.04]]), volatility=scales), 7, grid="even"
    )
    companion = jd.tauchen(jd.VAR(coefs=[[0, 1], [0.2, 0.5]], cov=[[0, 0], [0, 0.04]]), 5)
    model = Savings(beta=0.95, gamma=2, r=0.02)

    def assert_income_is_the_product_of(chain, columns):
        levels = chain.with_states(np.exp(chain.states))
        expected = levels.stationary() @ np.asarray(levels.states)[:, columns].prod(1)
        close(model.solve(levels).aggregate_income, expected, 1e-12)

    assert_income_is_the_product_of(companion, [1])
    assert_income_is_the_product_of(jd.Chain.product(JOBS, arma), [0, 1])
    close(model.solve(jd.to_levels(arma)).aggregate_assets, 1.062, 5e-4)
    close(model.solve(jd.to_levels(regimes)).aggregate_income, 1, 1e-14)
    for chain in (arma, regimes):
        # A file from before these columns were listed.
        chain.save(tmp_path / "c.npz")
        arrays = dict(np.load(tmp_path / "c.npz"))
        np.savez(
            tmp_path / "old.npz", **arrays | {"about": str(arrays["about"]).replace("auxiliary", "other")}
        )
        assert_income_is_the_product_of(jd.load(tmp_path / "c.npz"), [0])
        assert_income_is_the_product_of(jd.load(tmp_path / "old.npz"), [0])
    with pytest.raises(ValueError, match="pass income="):
        model.solve(jd.Chain.fit(["in", "out", "in", "in"]))


@pytest.mark.parametrize(("dtype", "allowed"), [(np.float64, 1e-9), (np.float32, 5e-3)])
@pytest.mark.slow
def test_wealth_over_the_wage_is_the_same_in_any_unit(dtype, allowed):
    rng, chain = (
        np.random.default_rng(0),
        jd.Chain.from_matrix(np.asarray(JOBS.P, dtype), np.asarray(JOBS.states, dtype)),
    )

    def wealth(gamma, wage, grid=None, chain=chain):
        model = Savings(
            beta=0.95, gamma=gamma, r=0.02, wage=wage, assets=None if grid is None else wage * grid
        )
        return float(model.solve(chain).aggregate_assets) / wage

    close([wealth(8, wage) for wage in (4e4, 3e4, 0.01)], 8.94, 5e-3)
    for gamma in (0.5, 20, *np.exp(rng.uniform(np.log(0.5), np.log(20), 8))):
        for grid in (None, ASSETS):
            wages = (1e-3, 1e7, *10 ** rng.uniform(-3, 7, 3))
            close(
                [wealth(float(gamma), float(x), grid) for x in wages],
                wealth(float(gamma), 1.0, grid, JOBS),
                rtol=allowed,
            )


@pytest.mark.slow
def test_the_natural_limit_at_any_interest_rate():
    chain = jd.to_levels(jd.rouwenhorst(jd.AR1(rho=0.9, unconditional_std=0.4), 7))
    lowest = float(chain.states[0])
    for r in (*np.linspace(0.005, 0.035, 13), 0.03):
        found = Savings(beta=0.96, gamma=3, r=r, assets=np.linspace(-lowest / r, 200, 300)).solve(chain)
        close(found.aggregate_consumption, 1 + r * found.aggregate_assets, 1e-5)
    close(found.aggregate_assets, 5.7426, 5e-5)
    found = Savings(beta=0.96, gamma=3, r=0.03, limit="natural").solve(chain)
    close([found.assets[0], found.consumption[0, 0]], [-lowest / 0.03, 0], 1e-12)
    with pytest.raises(ValueError, match="more debt than the lowest income"):
        Savings(beta=0.96, gamma=3, r=0.03, limit=-1.001 * lowest / 0.03).solve(chain)


@pytest.mark.parametrize("assets", [None, np.linspace(0, 1e4, 300)])
@pytest.mark.slow
@pytest.mark.device
def test_eating_a_cake(assets):
    found = Savings(beta=0.96, gamma=1.5, assets=assets).solve(jd.Chain.from_matrix([[1.0]], [0.0]))
    close(found.consumption[0], (1 - 0.96 ** (1 / 1.5)) * found.assets, 1e-12, 1e-7)


@pytest.mark.slow
def test_a_life_with_debt_and_no_pension_and_with_beta_and_limits_by_age():
    chain = jd.rouwenhorst(jd.LifeCycleAR1(ages=6, rho=1, sigma=0.1), 3)
    pay, betas, prices = (
        np.array([0.2, 1, 3, 3, 0, 0]),
        np.array([0.99, 0.98, 0.97, 0.9, 0.8]),
        1.03 ** -np.arange(6),
    )

    def consumption(beta=betas, **options):
        found = Savings(beta=beta, gamma=2, r=0.03, **options).solve(chain, np.tile(pay, 3))
        close(found.by_age(found.savings)[-1], 0, 1e-12)
        return found.by_age(found.consumption)

    growth = np.r_[1, np.cumprod(1.03 * betas) ** 0.5]
    for options in ({"assets": np.linspace(-9, 9, 200)}, {"limit": "natural"}):
        close(consumption(**options), growth * (pay @ prices) / (growth @ prices), 1e-9)
    # The first limit binds, and the rest of life is smoothed.
    rest = growth[1:] * (pay[1:] @ prices[1:] - 0.33) / (growth[1:] @ prices[1:])
    close(consumption(limit=[-0.33, -9, -9, -9, -9]), [0.53, *rest], 1e-9)
    check_gradient(lambda t: consumption_at_birth(chain, np.tile(pay, 3), betas * t[0], t[1], t[2]))
    with pytest.raises(ValueError, match="one for each age but the last"):
        consumption(beta=betas[:3])


def consumption_at_birth(chain, pay, betas, gamma, wage):
    found = Savings(beta=betas, gamma=2 * gamma, r=0.03, wage=wage, limit="natural").solve(chain, pay)
    return found.by_age(found.consumption)[0]
