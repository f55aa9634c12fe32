"""The classical tests against R's answers, brute force, exact enumeration and their own invariances."""

import itertools
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import circjax as cj
from circjax.classical import correlation, kuiper, rayleigh, watson, watson_two, watson_williams
from circjax.hypotheses.classical import textbook
from circjax.hypotheses.classical.two_samples import watson_groups

pytestmark = pytest.mark.filterwarnings("ignore::circjax.errors.DataWarning")
ONE_SAMPLE = [rayleigh, kuiper, watson]


def degrees(values, **more):
    return cj.Sample(np.asarray(values, float) % 360, unit="degrees", **more)


def drawn(rng, n, kappa=1.0, mu=60.0):
    return np.degrees(rng.vonmises(np.radians(mu), kappa, n)) % 360


@pytest.fixture(scope="module")
def peers(shared):
    return {one["id"]: one["values"] for one in json.loads((shared / "reference" / "peers.json").read_text())}


@pytest.fixture(scope="module")
def tables(shared):
    files = {
        "turtles": "fisher_b3_turtles",
        "periwinkles": "fisher_b20_periwinkles",
        "milwaukee": "fisher_b21_milwaukee",
        "kerinci": "kerinci_camera_trap",
    }
    return {name: pd.read_csv(shared / "data" / f"{file}.csv") for name, file in files.items()}


def species(tables, *names):
    rows = tables["kerinci"][tables["kerinci"].species.isin(names)]
    return cj.Sample(rows.time_fraction * 360, unit="degrees", covariates=rows[["species"]])


@pytest.mark.parametrize("name", ["turtles", "periwinkles", "tiger"])
def test_one_sample_statistics_match_r(peers, tables, name):
    data = species(tables, name) if name == "tiger" else degrees(tables[name].direction_deg)
    free, given = peers[f"rayleigh_{name}"], peers[f"rayleigh_given_mu_{name}"]
    found = [rayleigh(data), rayleigh(data, given["mu_deg"]), kuiper(data), watson(data)]
    wanted = [free["rbar"], given["mean_cos"], peers[f"kuiper_{name}"]["v_raw"]]
    assert [one.statistic for one in found] == pytest.approx([*wanted, peers[f"watson_uniform_{name}"]["u2_raw"]])
    assert (found[0].details["z"], found[1].details["u"]) == pytest.approx((free["z"], given["u"]))
    assert [one.p_value for one in found[:2]] == pytest.approx([free["p"], given["p"]], abs=5e-4)
    assert max(one.p_value for one in found[2:]) < 0.01


def test_group_statistics_and_correlations_match_r(peers, tables):
    tiger, muntjac = species(tables, "tiger"), species(tables, "muntjac")
    tied = peers["watson_two_tiger_muntjac"]["u2_ties_grouped"]
    assert [watson_two(tiger, muntjac).statistic, watson_two(muntjac, tiger).statistic] == pytest.approx([tied, tied])
    both = watson_williams(species(tables, "tiger", "muntjac"), "species")
    assert both.statistic == pytest.approx(peers["watson_williams_tiger_muntjac"]["f"])
    x, y = degrees(tables["milwaukee"].dir_6am), degrees(tables["milwaukee"].dir_noon)
    found, wanted = correlation(x, y), peers["correlation_jammalamadaka_sarma_milwaukee"]
    assert (found.statistic, found.details["z"], found.p_value) == pytest.approx(
        (wanted["r"], wanted["z"], wanted["p"])
    )
    assert correlation(x, y, "fisher-lee").statistic == pytest.approx(peers["correlation_fisher_lee_milwaukee"]["r"])
    found = correlation(degrees(tables["periwinkles"].direction_deg), tables["periwinkles"].distance)
    wanted = peers["correlation_circular_linear_periwinkles"]
    assert (found.statistic, found.p_value) == pytest.approx((wanted["r"], wanted["p_f"]))


def test_statistics_equal_their_definitions():
    rng = np.random.default_rng(0)
    x, y, numbers = np.round(drawn(rng, 25), -1) % 360, drawn(rng, 25), rng.normal(size=25)
    u, ranks, (s, t) = np.sort(x) / 360, np.arange(1, 26), np.radians([x, y])
    assert rayleigh(degrees(x)).statistic == pytest.approx(abs(np.exp(1j * s).mean()))
    assert rayleigh(degrees(x), 10).statistic == pytest.approx(np.cos(s - np.radians(10)).mean())
    assert kuiper(degrees(x)).statistic == pytest.approx((ranks / 25 - u).max() + (u - (ranks - 1) / 25).max())
    cramer = stats.cramervonmises(u, "uniform").statistic
    assert watson(degrees(x)).statistic == pytest.approx(cramer - 25 * (u.mean() - 0.5) ** 2)
    gaps = [(x <= value).mean() - (y <= value).mean() for value in np.append(x, y)]
    assert watson_two(degrees(x), degrees(y)).statistic == pytest.approx(25 * 25 / 50 * np.var(gaps))
    a, b = np.sin(s[:, None] - s), np.sin(t[:, None] - t)
    pairwise = (a * b).sum() / np.sqrt((a**2).sum() * (b**2).sum())
    assert correlation(degrees(x), degrees(y), "fisher-lee").statistic == pytest.approx(pairwise)
    a, b = np.sin(s - stats.circmean(s)), np.sin(t - stats.circmean(t))
    assert correlation(degrees(x), degrees(y)).statistic == pytest.approx(np.corrcoef(a, b)[0, 1])
    design = np.stack([np.ones(25), np.cos(s), np.sin(s)], axis=1)
    fitted = design @ np.linalg.lstsq(design, numbers)[0]
    assert correlation(degrees(x), numbers).statistic == pytest.approx(np.corrcoef(fitted, numbers)[0, 1])


def test_arcs_and_windows_enter_as_their_expectations():
    start, width = np.array([350.0, 20, 100, 30, 200]), np.array([40.0, 0, 500, 90, 0])
    opens, spans = np.array([300.0, 0, 90, 60, 150]), np.array([200.0, 360, 100, 200, 100])
    grid = (np.arange(72_000) + 0.5) / 200
    expected = ((grid - opens[:, None]) % 360 < spans[:, None]) * 1.0
    covered = width[:, None] // 360 + ((grid - start[:, None]) % 360 < np.maximum(width[:, None] % 360, 1 / 200))
    shown, expected = (one / one.sum(axis=1, keepdims=True) for one in (covered * expected, expected))
    excess = (shown - expected).mean(axis=0)
    path, share = np.cumsum(excess), expected.mean(axis=0)
    wanted = [abs(excess @ np.exp(1j * np.radians(grid))), np.ptp(path), 5 * share @ (path - share @ path) ** 2]
    data = degrees(start, width=width, window=(opens, opens + spans))
    assert [test(data, replicates=9).statistic for test in ONE_SAMPLE] == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("n", [5, 30])
def test_textbook_tails_match_simulation(n):
    u, ranks = np.sort(np.random.default_rng(1).random((40_000, n))), np.arange(1, n + 1)
    mean, gaps = np.exp(2j * np.pi * u).mean(axis=1), ranks / n - u
    for tail, null in [
        (textbook.rayleigh_tail, np.abs(mean)),
        (textbook.mean_cosine_tail, mean.real),
        (textbook.kuiper_tail, np.ptp(gaps, axis=1) + 1 / n),
        (textbook.watson_tail, n * gaps.var(axis=1) + 1 / (12 * n)),
    ]:
        assert tail(np.quantile(null, 0.95), n) == pytest.approx(0.05, abs=0.006)


@pytest.mark.parametrize("copies", [1, 300])
def test_permutations_match_enumeration(copies):
    """With two distinct values, U² grows with the distance of a hypergeometric count from its mean."""
    a, b = np.array([5, 1]) + 6 * (copies - 1), np.array([2, 6]) + 4 * (copies - 1) + [0, 30 * (copies > 1)]
    law = stats.hypergeom(a.sum() + b.sum(), a[0] + b[0], a.sum())
    counts = np.arange(a.sum() + 1)
    exact = law.pmf(counts)[abs(counts - law.mean()) >= abs(a[0] - law.mean()) - 1e-9].sum()
    found = watson_two(degrees([10, 100], weights=a), degrees([10, 100], weights=b), replicates=4999)
    assert found.p_value == pytest.approx(exact, abs=4 * np.sqrt(exact / 4999))


def test_sign_changes_of_clusters_match_enumeration():
    x = drawn(np.random.default_rng(2), 24, 0.5)
    totals = np.exp(1j * np.radians(x)).reshape(8, 3).sum(axis=1)
    exact = np.mean(abs(np.array(list(itertools.product([1, -1], repeat=8))) @ totals) >= abs(totals.sum()) - 1e-9)
    found = rayleigh(degrees(x, clusters=np.arange(24) // 3), replicates=9999)
    assert found.p_value == pytest.approx(exact, abs=0.02)
    assert "8 whole clusters" in found.reference


def columns(kind):
    rng = np.random.default_rng(3)
    x, y, width = drawn(rng, 36, 0.4), drawn(rng, 36, 0.4), np.zeros(36)
    if kind in ("bare", "rounded"):
        x, y, width = np.round(x / 45) * 45, np.round(y / 45) * 45, width + 45 * (kind == "rounded")
    elif kind != "exact":
        width = rng.uniform(20, 150, 36) * (np.arange(36) % 2)
    found = {"x": x, "y": y, "width": width, "weights": rng.integers(1, 4, 36), "by": np.arange(36) % 3}
    found["numbers"] = rng.normal(size=36)
    if kind == "windows":
        found["opens"] = x - rng.uniform(10, 190, 36)
    if kind in ("nested", "crossed"):
        found["clusters"] = np.arange(36) % 12 if kind == "nested" else np.arange(36) // 3
    return pd.DataFrame(found)


def everything(rows, zero=0.0, sense=1, period=360):
    def place(values):
        return (zero + sense * np.asarray(values)) % 360 * period / 360

    def sample(name, part=rows):
        width = part.width.to_numpy() * period / 360
        more = {"clusters": part.clusters.to_numpy()} if "clusters" in part else {}
        if "opens" in part and name == "x":
            more["window"] = (place(part.opens), place(part.opens + 200))[::sense]
        start = (place(part[name]) - width / 2) % period
        return cj.Sample(start, width=width, unit=period, weights=part.weights.to_numpy(), **more)

    x, y, few = sample("x"), sample("y"), {"replicates": 199}
    found = [test(x, **few) for test in ONE_SAMPLE] + [rayleigh(x, place(40), **few)]
    found += [watson_williams(x, rows.by, **few), correlation(x, rows.numbers, **few)]
    found += [correlation(x, y, method, **few) for method in ("jammalamadaka", "fisher-lee")]
    groups = [watson_groups(x, rows.by, **few)]
    groups.append(watson_two(*(sample("x", rows[(rows.by == 0) == first]) for first in (True, False)), **few))
    # The textbook's U² gives each gap the weight of the tie before it, so it alone depends on the sense.
    statistics = [one.statistic for one in found + groups * (sense == 1)]
    return [one.p_value for one in found + groups] + [found[-1].low, found[-1].high] + statistics


@pytest.mark.parametrize("kind", ["exact", "bare", "rounded", "censored", "windows", "nested", "crossed"])
def test_results_ignore_frame_unit_order_and_how_counts_are_given(kind):
    rows = columns(kind)
    wanted = everything(rows)
    assert everything(rows.sample(frac=1, random_state=0), zero=123.4, period=24) == pytest.approx(wanted, rel=1e-5)
    assert everything(rows, sense=-1) == pytest.approx(wanted[:-2], rel=1e-5)
    assert everything(rows.loc[rows.index.repeat(rows.weights)].assign(weights=1)) == pytest.approx(wanted, rel=1e-5)


def hidden(x):
    inside = (x >= 60) & (x < 240)
    return degrees(np.where(inside, 60, x), width=180.0 * inside)


def watched(x, opens):
    return degrees(x[(x - opens) % 360 < 240], window=(opens, (opens + 240) % 360))


NULLS = {
    "bare values": lambda rng, **k: kuiper(degrees(np.round(drawn(rng, 50, 0) / 45) * 45), **k),
    "a fixed arc": lambda rng, **k: kuiper(hidden(drawn(rng, 20, 0)), **k),
    "a window": lambda rng, **k: rayleigh(watched(drawn(rng, 40, 0), 30), **k),
    "unequal censoring": lambda rng, **k: watson_two(degrees(drawn(rng, 20)), hidden(drawn(rng, 60)), **k),
    "unequal windows": lambda rng, **k: watson_two(watched(drawn(rng, 50), 0), watched(drawn(rng, 50), 270), **k),
    "kappa 0.5": lambda rng, **k: watson_williams(degrees(drawn(rng, 40, 0.5)), np.arange(40) < 10, **k),
    "clusters": lambda rng, **k: correlation(
        *(degrees(np.repeat(drawn(rng, 20), 3) + rng.normal(0, 9, 60), clusters=np.arange(60) // 3) for _ in "xy"), **k
    ),
}


@pytest.mark.parametrize("name", NULLS)
def test_p_values_are_uniform_where_the_textbook_fails(name):
    rng = np.random.default_rng(4)
    p_values = np.array([NULLS[name](rng, replicates=39, seed=seed).p_value for seed in range(200)])
    assert np.mean(p_values <= 0.05) < 0.1  # three standard errors
    assert p_values.mean() == pytest.approx(0.52, abs=0.08)


def test_effort_and_the_calendar_are_no_effect():
    days = pd.date_range("2021-01-01", "2023-12-31").strftime("%Y-%m-%d")
    months = cj.Sample(days, unit="months", weights=np.full(len(days), 1000))
    traps = np.array([1.0, 5, 2, 1])
    bins = {"width": 90.0, "weights": 100 * traps}
    for test in ONE_SAMPLE:
        assert test(months, replicates=99).p_value > 0.5
        assert test(degrees([0, 90, 180, 270], **bins, effort=traps), replicates=99).p_value > 0.9
        assert test(degrees([0, 90, 180, 270], **bins), replicates=99).p_value == 0.01


def test_clear_effects_reach_the_tail_or_the_named_floor():
    rng = np.random.default_rng(5)
    x, y, by = drawn(rng, 100, 5), drawn(rng, 100, 5, mu=130), np.repeat(["a", "b"], 100)
    close = x + rng.normal(0, 10, 100)
    found = [test(degrees(x)) for test in ONE_SAMPLE] + [rayleigh(degrees(x), 60), watson_two(degrees(x), degrees(y))]
    found += [watson_williams(degrees([*x, *(x + 70)]), by), correlation(degrees(x), degrees(close))]
    assert max(one.p_value for one in found) < 1e-8
    assert rayleigh(degrees(x), 240).p_value > 0.999
    arcs = {"width": np.tile([0.0, 60.0], 50)}
    found = [test(degrees(x, **arcs)) for test in ONE_SAMPLE] + [watson_two(degrees(x, **arcs), degrees(y))]
    found += [correlation(degrees(x, **arcs), degrees(close), method) for method in ("jammalamadaka", "fisher-lee")]
    found.append(watson_williams(degrees([*x, *(x + 180)], width=np.tile([0.0, 60.0], 100)), by))
    assert {one.p_value for one in found} == {1 / 2000}
    assert all("the least that they can give" in repr(one) for one in found)


@pytest.mark.parametrize("method", ["jammalamadaka", "fisher-lee", "mardia"])
def test_intervals_cover_the_correlation(method):
    rng = np.random.default_rng(6)

    def estimate(n):
        x = drawn(rng, n, 2)
        y = np.sin(np.radians(x)) + rng.normal(0, 0.6, n) if method == "mardia" else degrees(x + drawn(rng, n, 2))
        return correlation(degrees(x), y, method, level=0.9, replicates=1)

    truth = estimate(50_000).statistic
    found = [estimate(60) for _ in range(150)]
    assert 0.82 < np.mean([truth <= one.high and (one.low <= truth) for one in found]) < 0.97


def test_ten_thousand_rows_need_little_memory():
    rng = np.random.default_rng(7)
    x, y = degrees(drawn(rng, 10_000, 0.5)), degrees(drawn(rng, 10_000, 0.5), width=rng.uniform(0, 90, 10_000))
    by, few = np.arange(10_000) % 3, {"replicates": 49}
    tracemalloc.start()
    correlation(x, x, "fisher-lee", **few), watson_groups(x, by, **few), watson_williams(x, by, **few)
    watson_two(x, y, **few), kuiper(y, **few)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80e6  # a byte for each pair of rows would be 100e6


def test_bare_values_are_taken_as_their_bins():
    points = np.round(drawn(np.random.default_rng(9), 200, 0.1) / 22.5) * 22.5
    for test in (kuiper, watson):
        found = test(degrees(np.round(points)))  # the compass's points, printed as whole degrees
        assert found.p_value == test(degrees(points, resolution=22.5)).p_value
        assert "grid of 16 points" in repr(found)
    assert "no even grid" in repr(kuiper(degrees([3.17, 58.21, 140.93, 222.22, 301.07], weights=[5] * 5)))


@pytest.mark.parametrize("kappa", [1, 20, 1000])
def test_narrow_arcs_give_nearly_the_exact_statistics(kappa):
    rng = np.random.default_rng(10)
    x, y, by = drawn(rng, 60, kappa), drawn(rng, 60, kappa), np.arange(60) % 2
    x, y = x + 60 * by / np.sqrt(kappa), y + x

    def statistics(data):
        found = [watson_williams(data, by, replicates=1), watson_groups(data, by, replicates=1)]
        return [one.statistic for one in [*found, correlation(data, degrees(y), replicates=1)]]

    assert statistics(degrees(x, width=1e-3 * (np.arange(60) < 30))) == pytest.approx(statistics(degrees(x)), rel=0.03)


def test_calms_are_left_out_and_counted():
    x = drawn(np.random.default_rng(8), 30)
    data = degrees(x, calm=np.arange(30) < 4)
    found = watson(data)
    assert (found.statistic, found.n) == (pytest.approx(watson(degrees(x[4:])).statistic), 26)
    assert "4 calm" in repr(found)
    found = correlation(data, np.where(np.arange(30) == 9, np.nan, x))
    assert "Pairs left out: 5" in repr(found)
    assert json.loads(json.dumps(found.to_dict()))["high"] == found.high


X = degrees([10, 52, 97, 135, 301, 344])


def test_a_balanced_side_has_no_coefficient_but_still_a_test():
    balanced = degrees(np.arange(6) * 60)
    found = correlation(X, balanced)
    assert np.isnan(found.statistic)
    assert found.p_value == correlation(X, balanced, "fisher-lee").p_value
    assert "no mean direction" in repr(found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kuiper([1, 2, 3]), "takes a Sample"),
        (lambda: kuiper(X, replicates=0), "replicates=0"),
        (lambda: rayleigh(X, mu=[1, 2]), "one direction"),
        (lambda: rayleigh(degrees([1, 50], weights=[0.9, 0.1])), "worth 1.22 independent rows"),
        (lambda: watson(degrees([1, 50, 70], clusters=[1, 1, 1])), "one cluster"),
        (lambda: watson_two(X, degrees([1, 50], clusters=[1, 2])), "Only b has clusters"),
        (lambda: watson_two(degrees([7, 33], window=(0, 90)), degrees([99, 131], window=(90, 200))), "cj.group_test"),
        (lambda: watson_williams(X, "site"), "no covariate"),
        (lambda: watson_williams(X, [1] * 6), "fewer than two groups"),
        (lambda: watson_williams(X, [1, 1, 2, 2, 2, None]), "Row 5"),
        (lambda: watson_williams(X, [1, 2]), "6 rows"),
        (lambda: correlation(X, X, "mardia"), "fisher-lee"),
        (lambda: correlation(X, X[:5]), "in pairs"),
        (lambda: correlation(X, np.ones(6)), "one value in all rows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cj.CircjaxError, match=message):
        call()
