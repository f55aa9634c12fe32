"""Every family and wrapper, for the conformance suite. A new family needs only a line in CASES."""

import jax.numpy as jnp
import numpyro.distributions as nd

import circjax as cj
from circjax.distributions.adapted import as_circular


class Skewed(cj.CircularDistribution):
    """A user's family, by a density up to a constant."""

    arg_constraints = {"mu": nd.constraints.circular, "kappa": nd.constraints.positive}

    def log_kernel(self, value):
        return self.kappa * jnp.cos(value - self.mu) + jnp.log1p(0.7 * jnp.sin(value - self.mu))


def mixed(mu, s):
    return cj.Mixture([0.3, 0.7], [cj.VonMises(mu, 20 * s), cj.WrappedCauchy(mu + 2, s)])


# Each takes a direction and a shape parameter near 0.4.
CASES = {
    "von Mises": lambda mu, s: cj.VonMises(mu, 10 * s),
    "wrapped Cauchy": lambda mu, s: cj.WrappedCauchy(mu, 2 * s),
    "wrapped normal": lambda mu, s: cj.WrappedNormal(mu, 2 * s),
    "flat wrapped normal": lambda mu, s: cj.WrappedNormal(mu, s),
    "cardioid": cj.Cardioid,
    "Jones-Pewsey": lambda mu, s: cj.JonesPewsey(mu, 5 * s, -s),
    "Kato-Jones": lambda mu, s: cj.KatoJones(mu, s, 0.5, s),
    "projected normal": lambda mu, s: cj.ProjectedNormal(mu, 5 * s),
    "smooth": lambda mu, s: cj.Smooth(
        *(s * jnp.stack([3 * wave(mu), 2 * wave(2 * mu + 1)], axis=-1) for wave in (jnp.cos, jnp.sin))
    ),
    "user's kernel": lambda mu, s: Skewed(mu, 10 * s),
    "NumPyro's": lambda mu, s: as_circular(nd.VonMises(mu, 10 * s, validate_args=False)),
    "mixture": lambda mu, s: cj.Mixture(
        jnp.stack([s, 1 - s]), [cj.WrappedCauchy(mu + 2, 0.6), cj.WrappedCauchy(mu, s)]
    ),
    "truncated": lambda mu, s: cj.Truncated(cj.WrappedCauchy(mu, s), mu - 2, mu + 2.1 + s),
    "truncated mixture": lambda mu, s: cj.Truncated(mixed(mu, s), mu - 2, mu + 2.5),
    "smooth spike": lambda mu, s: cj.Spiked(cj.VonMises(mu, 2.0), s, mu + 1, kappa=370.0),
    "band": lambda mu, s: cj.Spiked(cj.WrappedCauchy(mu, s), s / 2, mu + 1, half_width=0.3),
    "truncated atom and calm": lambda mu, s: cj.Truncated(
        cj.Spiked(cj.Spiked(cj.Cardioid(mu, s), 0.2, mu + 1), s, calm=True), mu - 1, mu + 2
    ),
    "mixture of wrappers": lambda mu, s: cj.Mixture(
        [0.5, 0.5], [cj.Spiked(cj.Truncated(cj.Cardioid(mu, s), mu, mu + 3), s, mu - 1), cj.Cardioid(mu, s)]
    ),
}
MU, SHAPE = 5.5, 0.4
