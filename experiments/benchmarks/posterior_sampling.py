"""Effective samples a second on time windows, against the two models that a NumPyro user would write.

python experiments/benchmarks/posterior_sampling.py manhattan_burglaries_2019.csv

Each runs one chain in float64 and is timed once compiled, warm-up included.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import report, timed
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import CircularReparam

import circjax as cj

numpyro.enable_x64()
numpyro.enable_validation(False)
data = cj.read(sys.argv[1], start="start", end="end", unit="hours")
start, (turns, rest) = data.start * np.pi / 12, np.divmod(data.width, 24)
exact, arcs, rest = data.width == 0, rest > 0, rest * np.pi / 12


def family():
    with numpyro.handlers.reparam(config={"mu": CircularReparam()}):
        mu = numpyro.sample("mu", dist.VonMises(0.0, 1e-6))
    found = dist.VonMises(mu, numpyro.sample("kappa", dist.HalfCauchy(1.0)))
    numpyro.factor("exact", found.log_prob(start[exact]).sum())
    return found


def on_grid(found, nodes):
    x, w = np.polynomial.legendre.leggauss(nodes)
    mass = jnp.exp(found.log_prob(start[arcs, None] + rest[arcs, None] * (x + 1) / 2)) @ w * rest[arcs] / 2
    return jnp.log(turns[arcs] + mass).sum()


def quadrature_model(nodes):
    numpyro.factor("arcs", on_grid(family(), nodes))


def latent_model():
    found = family()
    with numpyro.plate("arcs", int(arcs.sum())):
        angle = start[arcs] + rest[arcs] * numpyro.sample("place", dist.Uniform(0.0, 1.0))
        numpyro.factor("hidden", jnp.log(turns[arcs] + rest[arcs] * jnp.exp(found.log_prob(angle))))


def least_ess(mu, kappa):
    return cj.summarize_draws({"mu": mu[None], "kappa": kappa[None]}, ["mu"])["ess"].min()


def peer_rate(model, draws, *arguments):
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=draws, progress_bar=False)

    @jax.jit
    def run(key):
        mcmc.run(key, *arguments)
        return {name: mcmc.get_samples()[name] for name in ("mu", "kappa")}

    compiled = run.lower(jax.random.key(0)).compile()
    seconds, samples = timed(lambda: jax.block_until_ready(compiled(jax.random.key(1))), 1)
    return least_ess(**samples) / seconds


def fewest_nodes():
    """The smallest grid whose log-likelihood is within 1e-8 of the limit, out to the posterior's far tail."""
    tail = dist.VonMises(4.5, 0.5)
    return next(nodes for nodes in range(4, 64) if abs(on_grid(tail, nodes) - on_grid(tail, 100)) < 1e-8)


if __name__ == "__main__":
    cj.posterior(data, seed=0, chains=1, draws=4000)
    seconds, found = timed(lambda: cj.posterior(data, seed=1, chains=1, draws=4000), 1)
    ours, nodes = (least_ess(found.samples["mu"] * np.pi / 12, found.samples["kappa"]) / seconds, fewest_nodes())
    grid, latent = peer_rate(quadrature_model, 4000, nodes), peer_rate(latent_model, 4000)
    detail = f"{ours:.0f} against {grid:.0f} ({nodes} nodes) and {latent:.0f} (latent angles) effective samples/s"
    report("posterior", ours / max(grid, latent), "aim 5", detail)
