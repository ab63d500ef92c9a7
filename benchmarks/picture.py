"""`python -m benchmarks.picture`: draw the README's picture."""

import warnings

import jax
import matplotlib.pyplot as plt

import jaxdisc as jd
from benchmarks.measure import ROOT, named_var

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", jd.MomentWarning)
process = named_var("us_unemployment_inflation_rate")
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharex=True, sharey=True, layout="constrained")
for ax, grid, title in zip(axes, ("even", "auto"), ("The papers' grid", "jaxdisc's default"), strict=True):
    chain = jd.maxent(process, 9, grid=grid)
    jd.plot_grid(chain, variables=(0, 2), ax=ax)
    error = jd.accuracy(chain, process).cov_error
    ax.set(
        title=f"{title}: covariance error {error:.2g}", xlabel="US unemployment, %", ylabel="interest rate, %"
    )
figure.savefig(ROOT / "docs/grids.png", dpi=100)
