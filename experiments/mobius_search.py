"""How often a Möbius fit reaches the best uncollapsed maximum that 50 random starts find."""

import jax
import numpy as np
import pandas as pd
from shared_steps import QUICK, keep, publish, table

import circjax as cj
from circjax.solver.many import estimate_many

SAMPLES, STARTS, KAPPA = (10 if QUICK else 150), 50, 2.0
TRUTHS = {"0.3": 0.3, "0.8i": 0.8j, "1.3": 1.3, "minus 3": -3.0}


def outcome(n, beta1, p, rng):
    x = rng.uniform(0, 2 * np.pi, (SAMPLES, n))
    y = np.angle((np.exp(1j * x) + beta1) / (1 + np.conj(beta1) * np.exp(1j * x))) + rng.vonmises(1, KAPPA, x.shape)
    data = cj.Sample(np.where(rng.random(x.shape) < p, 0.0, y), unit="radians", covariates={"x": x})
    model, data = cj.Model(mu=cj.Mobius("x"), spike=cj.Spike(0, kappa=370) if p else None).bind(data)
    fits, b = cj.fit_many(data, model), np.exp(rng.normal(0, 0.7, STARTS) + 2j * np.pi * rng.random(STARTS))
    starts = {
        "theta0": rng.uniform(0, 2 * np.pi, STARTS),
        "b1": b.real,
        "b2": b.imag,
        "kappa": rng.uniform(0.5, 4, STARTS),
    }
    with jax.enable_x64(True):
        best = estimate_many(model.structure, data, starts=starts | ({"p": rng.uniform(0.1, 0.7, STARTS)} if p else {}))
    reached = fits.loglik >= best.loglik - 1e-6
    return {"samples": SAMPLES, "reached": int(reached.sum()), "converged": int(fits.converged.sum())}


if __name__ == "__main__":
    generator = np.random.default_rng(2017)
    settings = [(p, n, name) for p in (0, 0.4) for n in (35, 80) for name in TRUTHS]
    found = pd.DataFrame(
        {"p": p, "n": n, "beta1": name} | outcome(n, TRUTHS[name], p, generator) for p, n, name in settings
    )
    keep("mobius_search", found)
    totals = found.drop(columns="beta1").groupby(["p", "n"], as_index=False).sum()
    rows = [
        [row.p or "none", row.n, row.samples, f"{row.reached / row.samples:.1%}", row.converged]
        for row in totals.itertuples()
    ]
    text = f"The truths are beta1 = {', '.join(TRUTHS)}, in equal numbers, with kappa = {KAPPA:g}."
    publish(
        "validation.md",
        "mobius_search",
        text,
        table(["smooth spike's p", "n", "samples", "reached the best", "converged"], rows),
    )
