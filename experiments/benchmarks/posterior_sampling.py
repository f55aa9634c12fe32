"""Effective samples a second on time windows, against the two models that a NumPyro user would write.

python experiments/benchmarks/posterior_sampling.py manhattan_burglaries_2019.csv

Each runs one chain in float64 with its default settings, and is timed once compiled, warm-up included.
The rates are medians over three seeds.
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

DRAWS = 4000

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


def ours(seed):
    samples = cj.posterior(data, seed=seed, chains=1, draws=DRAWS).samples
    return {"mu": samples["mu"] * np.pi / 12, "kappa": samples["kappa"]}


def peer(model, *arguments):
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=DRAWS, progress_bar=False)

    @jax.jit
    def run(seed):
        mcmc.run(jax.random.key(seed), *arguments)
        return {name: mcmc.get_samples()[name] for name in ("mu", "kappa")}

    return run


def rate(sampler):
    """Effective samples a second of the worse parameter, and the posterior mean of kappa."""
    jax.block_until_ready(sampler(0))
    rates = []
    for seed in (1, 2, 3):
        seconds, draws = timed(lambda seed=seed: jax.block_until_ready(sampler(seed)), 1)
        table = cj.summarize_draws({name: values[None] for name, values in draws.items()}, ["mu"])
        rates.append(table["ess"].min() / seconds)
    return np.median(rates), float(draws["kappa"].mean())


def fewest_nodes():
    """The smallest grid whose log-likelihood is within 1e-8 of the limit, out to the posterior's far tail."""
    tail = dist.VonMises(4.5, 0.5)
    return next(nodes for nodes in range(4, 64) if abs(on_grid(tail, nodes) - on_grid(tail, 100)) < 1e-8)


if __name__ == "__main__":
    nodes = fewest_nodes()
    (own, grid, latent), kappas = zip(
        *map(rate, (ours, peer(quadrature_model, nodes), peer(latent_model))), strict=True
    )
    assert np.ptp(kappas) < 0.01, kappas
    detail = f"{own:.0f} against {grid:.0f} ({nodes} nodes) and {latent:.0f} (latent angles) effective samples/s"
    report("posterior", own / latent, 10, detail)
