"""Singh and Ahuja: the US death rates in both situations, and the two appendices."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from shared_steps import beside, keep, publish, save, table

import circjax as cj

# From September to June, with March's misprint of 10.05 corrected.
TABLE_ADJUSTED = [9.08, 9.29, 9.70, 10.27, 10.35, 11.64, 10.65, 10.24, 9.46, 9.42]
ASSUMED_JULY_AND_AUGUST = 18.3
ANGLES = (30, 45, 60, 90, 300)
APPENDIX_I = {
    0.1: (-0.03741, -0.07301, -0.09983, -0.12183, 0.14977),
    0.2: (0.00410, -0.03415, -0.06246, -0.08505, 0.16196),
    0.3: (0.04464, 0.00374, -0.02599, -0.04908, 0.17432),
    0.4: (0.08394, 0.04042, 0.00941, -0.01414, 0.18676),
    0.5: (0.12178, 0.07565, 0.04332, 0.01954, 0.19917),
    0.6: (0.15785, 0.10925, 0.07577, 0.05179, 0.21149),
    0.7: (0.19068, 0.14106, 0.10655, 0.08248, 0.22364),
    1.0: (0.28116, 0.22502, 0.18808, 0.16431, 0.25831),
    2.0: (0.46052, 0.38952, 0.35145, 0.33258, 0.34632),
    3.0: (0.52048, 0.44658, 0.41365, 0.36829, 0.39633),
}


def example():
    deaths = cj.datasets.us_deaths()
    month = deaths.covariates["month"]
    angle = (7 - month) * 30 % 360  # their equation (2.5): July 0, June 30, ..., August 330

    def truncated(rates):
        return cj.fit(cj.Sample(angle, unit="degrees", resolution=30, window=(15, 315), weights=rates)).params

    total_known = cj.Sample(
        [*angle - 15, 315], width=[30] * 10 + [60], unit="degrees", weights=[*deaths.weights, ASSUMED_JULY_AND_AUGUST]
    )
    naive = cj.midpoint_estimate(cj.Sample(angle, unit="degrees", weights=TABLE_ADJUSTED))
    found = [
        ("Truncation ignored, the table's adjusted rates", naive, "161°, 0.477"),
        ("Situation I, the table's adjusted rates", truncated(TABLE_ADJUSTED), "161°, 0.980 or 0.880 ✗"),
        ("Situation I, observed rates", truncated(deaths.weights), ""),
        ("Situation I, `adjust_month_lengths`", truncated(cj.adjust_month_lengths(deaths.weights, month)), ""),
        (
            f"Situation II, observed rates and an assumed {ASSUMED_JULY_AND_AUGUST} for July and August",
            cj.fit(total_known).params,
            "",
        ),
    ]
    keep("us_deaths", pd.DataFrame([{"analysis": name} | params for name, params, _ in found]))
    rows = [[name, printed, f"{params['mu']:.2f}°, {params['kappa']:.4f}"] for name, params, printed in found]
    text = """### The example

    The printed final kappa cannot be the maximum: rates within 10% of their mean give about 0.1. The paper's table
    rescales only six months, and misprints March's adjusted rate, 10.65, as 10.05. It gives no total for July and
    August, so situation II assumes one."""
    return text, table(["analysis", "printed mu, kappa", "ours"], rows)


def appendices():
    def cosine_integral(kappa, start, width):
        """The integral of cos(t) f(t) over an arc, from the derivative of its probability in kappa."""
        mass, slope = jax.value_and_grad(lambda k: jax.numpy.exp(cj.VonMises(0.0, k).log_arc_prob(start, width)))(kappa)
        return slope + mass * cj.VonMises(0.0, kappa).resultant_length

    with jax.enable_x64(True):
        kappas, starts = (grid.ravel() for grid in np.meshgrid(list(APPENDIX_I), np.radians(ANGLES), indexing="ij"))
        ours = np.asarray(jax.jit(jax.vmap(cosine_integral))(kappas, starts, 2 * np.pi - starts)).reshape(
            -1, len(ANGLES)
        )
        curve = np.linspace(0, 8, 161)
        ratio = np.asarray(cj.VonMises(0.0, curve).resultant_length)
    rows = [
        [kappa, *(beside(p, value, 2e-4 / 3, 5) for p, value in zip(printed, values, strict=True))]
        for (kappa, printed), values in zip(APPENDIX_I.items(), ours, strict=True)
    ]
    figure, ax = plt.subplots(figsize=(5, 3), layout="constrained")
    ax.plot(curve, ratio)
    ax.set(xlabel="kappa", ylabel="I1(kappa) / I0(kappa)", xlim=(0, 8), ylim=(0, 1))
    text = """### The appendices

    Appendix I is the integral of cos(t) f(t) from each angle to 360°, with mu = 0. Entries that differ by more than
    0.0002 are marked, and are errors in the paper's table. Appendix II is the graph below."""
    return (
        text,
        table(["kappa", *(f"{angle}°" for angle in ANGLES)], rows),
        f"![The Bessel ratio]({save(figure, 'bessel_ratio')})",
    )


if __name__ == "__main__":
    publish("papers.md", "singh_ahuja", *example(), *appendices())
