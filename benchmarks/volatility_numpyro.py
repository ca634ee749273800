"""Stochastic volatility by NumPyro's NUTS over parameters and states: the reference for models.py.

It shares no code with hula, and runs in any Python that has numpyro and pandas:

    python benchmarks/volatility_numpyro.py returns.csv summary.csv
"""

import sys

import jax
import jax.numpy as jnp
import numpyro
import pandas as pd
from numpyro import distributions as dist
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS, init_to_median


def model(returns):
    mu = numpyro.sample("mu", dist.Normal(jnp.log(jnp.mean(returns**2)), 10))
    phi = numpyro.deterministic("phi", 2 * numpyro.sample("share", dist.Beta(5, 1.5)) - 1)
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    shocks = sigma * numpyro.sample("shocks", dist.Normal().expand([len(returns)]))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
    _, states = jax.lax.scan(lambda last, shock: (phi * last + shock,) * 2, 0.0, shocks)
    numpyro.sample("returns", dist.Normal(0, jnp.exp((mu + states) / 2)), obs=returns)


if __name__ == "__main__":
    numpyro.enable_x64()
    kernel = NUTS(model, target_accept_prob=0.9, init_strategy=init_to_median)
    sampler = MCMC(
        kernel, num_warmup=500, num_samples=2500, num_chains=2, chain_method="sequential", progress_bar=False
    )
    sampler.run(jax.random.PRNGKey(1), jnp.array(pd.read_csv(sys.argv[1])["returns"].to_numpy()))
    draws = sampler.get_samples(group_by_chain=True)
    table = pd.DataFrame(summary({name: draws[name] for name in ("mu", "phi", "sigma")})).T
    table["divergences"] = int(sampler.get_extra_fields()["diverging"].sum())
    table["numpyro"] = numpyro.__version__
    table.to_csv(sys.argv[2], index_label="parameter")
