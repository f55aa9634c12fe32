"""The first column of Jha and Biswas's Table 1 from `fit_many`, against SciPy with eight starts."""

import numpy as np
from common import TAU, report, timed
from scipy import optimize, special

import circjax as cj

MOBIUS_STARTS = 8


def log_density(angle, kappa):
    return kappa * (np.cos(angle) - 1) - np.log(TAU * special.i0e(kappa))


def scipy_fit(x, y, rng):
    """L-BFGS-B on the same likelihood, in plain NumPy with the spike's density computed once."""
    spike, z = log_density(y, 370.0), np.exp(1j * x)

    def loss(v):
        b = complex(v[1], v[2])
        main = log_density(y - v[0] - np.angle((z + b) / (1 + b.conjugate() * z)), np.exp(min(v[3], 20)))
        return -np.logaddexp(special.log_expit(v[4]) + spike, special.log_expit(-v[4]) + main).mean()

    starts = [
        [np.angle(np.exp(1j * (y - x))[y != 0].sum()), *b, 1.0, 0.0] for b in rng.normal(0, 0.7, (MOBIUS_STARTS, 2))
    ]
    return -len(x) * min(optimize.minimize(loss, start, method="L-BFGS-B").fun for start in starts)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    x = rng.uniform(0, TAU, (1000, 35))
    y = np.angle((np.exp(1j * x) + 0.3) / (1 + 0.3 * np.exp(1j * x))) + rng.vonmises(0, 3.5, x.shape)
    y[rng.random(x.shape) < 0.5] = 0.0
    model = cj.Model(mu=cj.Mobius("x"), spike=cj.Spike(0, kappa=370))
    cj.fit_many(cj.Sample(y, unit="radians", covariates={"x": x})[:2], model)
    ours, fits = timed(lambda: cj.fit_many(cj.Sample(y, unit="radians", covariates={"x": x}), model), 1)
    theirs, found = timed(lambda: [scipy_fit(x[j], y[j], rng) for j in range(60)], 1)
    report(
        "smooth-spike Möbius fits",
        (theirs / 60) / (ours / len(x)),
        20,
        f"{len(x) / ours:.0f} against {60 / theirs:.1f} fits/s",
    )
    means = {name: round(float(fits.params[name][fits.converged].mean()), 3) for name in ("b1", "b2", "p", "kappa")}
    print(f"{fits.converged.mean():.2%} converged, {fits}; means {means}")
    print(f"SciPy found a higher maximum in {np.sum(np.array(found) > fits.loglik[:60] + 1e-6)} of 60")
