"""What the tests of regression share."""

import numpy as np

import circjax as cj

TAU = 2 * np.pi


def sample(angles, clusters=None, **covariates):
    return cj.Sample(angles % TAU, unit="radians", numbers="plain", covariates=covariates, clusters=clusters)


def apart(one, other, period=TAU):
    return np.abs((np.asarray(one) - other + period / 2) % period - period / 2)


def rejections(p_values):
    """The share below 5%, none of which may be missing."""
    assert np.isfinite(p_values).all()
    return np.mean(np.asarray(p_values) < 0.05)


def most_rejections(count):
    """What a test at the 5% level stays below in all but one of a thousand runs."""
    from scipy.stats import binom

    return binom.ppf(0.999, count, 0.05) / count
