import os
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import vonmises

import circjax as cj


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache only on Linux")
def test_the_demo_answers_its_question_saves_a_figure_and_keeps_a_compilation_cache(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {"XDG_CACHE_HOME": str(tmp_path)}
    out = subprocess.check_output([sys.executable, "-m", "circjax", "demo"], cwd=tmp_path, env=environment, text=True)
    answer = re.search(r"north-west quarter on (\d+)% of mornings \(95% interval (\d+)% to (\d+)%\)", out)
    (value, low, high), said = map(int, answer.groups()), int(re.search(r"would have said (\d+)%", out)[1])

    wind = cj.datasets.nyc_wind()
    coded = np.where(wind.calm, 0.0, wind.covariates["morning"])[wind.weights > 0]
    counted = 100 * np.mean(
        ~wind.calm[wind.weights > 0] * np.interp((coded - 90) % 360, [175, 185, 265, 275], [0, 1, 1, 0])
    )
    kappa, mu, _ = vonmises.fit(np.radians(coded), fscale=1)
    assert low < counted < high < said
    assert abs(value - counted) < 2
    assert said == round(100 * np.diff(vonmises.cdf([-np.pi / 2, 0], kappa, mu))[0])
    assert (tmp_path / "circjax-demo.png").exists()
    assert any((tmp_path / "circjax" / "jax").iterdir())
