"""Six ordinary simulation designs, each with its likelihood in NumPy and the starts that a careful user would try."""

import dataclasses

import numpy as np
from scipy import optimize, special, stats

import circjax as cj

TAU = 2 * np.pi
# SciPy's line search may try any concentration. Beyond this one its distribution function is slow and imprecise.
LARGEST_LOG_KAPPA = 12.0


@dataclasses.dataclass
class Records:
    """Arcs from `start`, where a `width` of 0 marks an exact value, and perhaps a covariate."""

    start: np.ndarray
    width: np.ndarray
    x: np.ndarray | None = None

    @classmethod
    def censored(cls, value, arc, rng, x=None):
        """Each value is hidden if it falls in a uniformly placed arc of this width."""
        opens = rng.uniform(0, TAU, value.shape)
        is_hidden = (value - opens) % TAU < arc
        return cls(np.where(is_hidden, opens, value % TAU), arc * is_hidden, x)

    def __getitem__(self, index):
        return Records(self.start[index], self.width[index], None if self.x is None else self.x[index])

    def sample(self):
        return cj.Sample(
            self.start, width=self.width, unit="radians", covariates={} if self.x is None else {"x": self.x}
        )

    def moment_estimates(self):
        """mu and log kappa, from the midpoints."""
        vector = np.mean(np.exp(1j * (self.start + self.width / 2)))
        length = abs(vector)
        return [np.angle(vector), np.log(length * (2 - length**2) / (1 - length**2))]

    def under_von_mises(self, mu, log_kappa):
        """Each row's density or probability."""
        kappa, offset, is_arc = np.exp(min(log_kappa, LARGEST_LOG_KAPPA)), self.start - mu, self.width > 0
        likelihoods = np.exp(kappa * (np.cos(offset) - 1)) / (TAU * special.i0e(kappa))
        if is_arc.any():
            ends = stats.vonmises.cdf([offset[is_arc], (offset + self.width)[is_arc]], kappa)
            likelihoods[is_arc] = ends[1] - ends[0]
        return likelihoods


class Design:
    """`likelihoods` and `starts` are for one data set, in unconstrained parameters."""

    model = cj.Model()

    def by_scipy(self, rows, rng):
        """The highest log-likelihood that L-BFGS-B reaches."""

        def loss(parameters):
            return -np.mean(np.log(self.likelihoods(rows, *parameters) + 1e-300))

        losses = [optimize.minimize(loss, start, method="L-BFGS-B").fun for start in self.starts(rows, rng)]
        return -len(rows.start) * np.nanmin(losses)


class Censored(Design):
    name, target = "censored von Mises", 300

    def draw(self, sets, rng):
        return Records.censored(rng.vonmises(2.0, 1.0, (sets, 100)), 3.0, rng)

    def likelihoods(self, rows, mu, log_kappa):
        return rows.under_von_mises(mu, log_kappa)

    def starts(self, rows, rng):
        return [rows.moment_estimates()]


class ZeroInflated(Design):
    name, target, model = "zero-inflated and censored", 150, cj.Model(spike=cj.Spike(0))

    def draw(self, sets, rng):
        return Records.censored(rng.vonmises(1.0, 2.0, (sets, 100)) * (rng.random((sets, 100)) > 0.3), 2.0, rng)

    def likelihoods(self, rows, mu, log_kappa, logit):
        is_zero, covers_zero = rows.start + rows.width == 0, rows.start + rows.width > TAU
        p = special.expit(logit)
        return p * (is_zero | covers_zero) + (1 - p) * rows.under_von_mises(mu, log_kappa) * ~is_zero

    def starts(self, rows, rng):
        return [[*rows.moment_estimates(), 0.0]]


class Cauchy(Design):
    name, target, model = "censored wrapped Cauchy", 50, cj.Model(cj.WrappedCauchy)

    def draw(self, sets, rng):
        return Records.censored(1.0 + 0.4 * rng.standard_cauchy((sets, 100)), 2.0, rng)

    def likelihoods(self, rows, mu, logit):
        rho, ends = special.expit(logit), np.array([rows.start, rows.start + rows.width]) - mu
        below = 1 - rho * np.exp(1j * ends)
        cdf = (ends - 2 * np.angle(below)) / TAU
        return np.where(rows.width > 0, cdf[1] - cdf[0], (1 - rho**2) / (TAU * abs(below[0]) ** 2))

    def starts(self, rows, rng):
        return [[rows.moment_estimates()[0], 0.0]]


class Regression(Design):
    name, target, model = "censored regression", 100, cj.Model(mu="~ x")

    def draw(self, sets, rng):
        x = rng.normal(size=(sets, 100))
        return Records.censored(rng.vonmises(1.0 + 0.6 * x, 3.0), 2.0, rng, x)

    def likelihoods(self, rows, mu, log_kappa, slope):
        return rows.under_von_mises(mu + slope * rows.x, log_kappa)

    def starts(self, rows, rng):
        return [[*rows.moment_estimates(), slope] for slope in (-1.0, 0.0, 1.0)]


class TwoComponents(Design):
    name, target, model = "two components", 100, cj.Model(components=2)

    def draw(self, sets, rng):
        first, second = rng.vonmises(1.0, 6.0, (sets, 200)), rng.vonmises(3.5, 3.0, (sets, 200))
        return Records(np.where(rng.random((sets, 200)) < 0.4, first, second) % TAU, np.zeros((sets, 200)))

    def likelihoods(self, rows, logit, *shapes):
        weight = special.expit(logit)
        return weight * rows.under_von_mises(*shapes[:2]) + (1 - weight) * rows.under_von_mises(*shapes[2:])

    def starts(self, rows, rng):
        return [[0.0, axis, 1.0, axis + np.pi, 1.0] for axis in np.linspace(0, np.pi, 4, endpoint=False)]


class SpikedMobius(Design):
    """The first column of Jha and Biswas's Table 1."""

    name, target, model = "spiked Möbius regression", 150, cj.Model(mu=cj.Mobius("x"), spike=cj.Spike(0, kappa=370))

    @staticmethod
    def curve(x, beta):
        return 2 * np.angle(np.exp(1j * x) + beta) - x

    def draw(self, sets, rng):
        x = rng.uniform(0, TAU, (sets, 35))
        return Records(rng.vonmises(self.curve(x, 0.3), 3.5) % TAU * (rng.random(x.shape) > 0.5), 0 * x, x)

    def likelihoods(self, rows, theta0, b1, b2, log_kappa, logit):
        p, main = special.expit(logit), rows.under_von_mises(theta0 + self.curve(rows.x, b1 + 1j * b2), log_kappa)
        return p * rows.under_von_mises(0.0, np.log(370)) + (1 - p) * main

    def starts(self, rows, rng):
        rotation = np.angle(np.sum(np.exp(1j * (rows.start - rows.x)) * (rows.start != 0)))
        return [[rotation, *beta, 1.0, 0.0] for beta in rng.normal(0, 0.7, (8, 2))]


DESIGNS = [design() for design in (Censored, ZeroInflated, Cauchy, Regression, TwoComponents, SpikedMobius)]
