import numpy as np

import circjax as cj


def test_a_label_with_a_slash_reaches_arviz():
    angles = np.random.default_rng(0).vonmises(1, 4, 60)
    data = cj.Sample(angles, unit="radians", covariates={"g": np.resize(["a", "n/b"], 60)})
    post = cj.posterior(data, cj.Model(kappa="~ C(g)"), seed=0)
    exported = post.to_arviz()["posterior"]
    (name,) = (name for name in exported.data_vars if "T.n" in name)
    np.testing.assert_allclose(np.ravel(exported[name]), post.samples[name.replace("\N{DIVISION SLASH}", "/")])
