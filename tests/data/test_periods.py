"""What was watched, from a table's own dates or from `watched=`."""

import numpy as np
import pandas as pd
import pytest

import circjax as cj

RNG = np.random.default_rng(0)
MONTHS = pd.period_range("2021-01", "2022-06", freq="M")
DAYS = np.arange("2021-01-01", "2022-07-01", dtype="datetime64[D]")
LEVEL = RNG.poisson(100 * MONTHS.days_in_month)
PERIOD = ("2021-01-01", "2022-06-30")


def first_half(data, model=None):
    return cj.fit(data, model or cj.Model()).share("Jan", "Jun")


def level_at(data, places):
    if data.effort is None:
        return [1.0] * len(places)
    return [float(data.effort.at(np.full(len(data), place), data.period)[0]) for place in places]


@pytest.mark.parametrize("unit", ["year", "months"])
def test_eighteen_level_months_have_no_season(unit):
    data = cj.Sample(MONTHS.astype(str).tolist(), weights=LEVEL, unit=unit)
    assert first_half(data).value == pytest.approx(0.496 if unit == "year" else 0.5, abs=0.01)
    assert cj.classical.rayleigh(data).p_value > 0.01
    assert cj.describe(data).resultant_length < 0.02
    assert "the time that was watched" in cj.fit(data).summary()


def test_a_series_is_its_own_effort_however_it_is_listed():
    hours = np.arange("2021-03-01T00", "2021-03-02T12", dtype="datetime64[h]")
    for start in (hours, hours[::-1], np.arange(36) % 24):
        assert level_at(cj.Sample(start, width=1, weights=np.full(36, 5), unit="hours"), [3, 15]) == [1, 0.5]
    weeks = cj.Sample(DAYS[::7] - 366, width=7, weights=np.full(78, 0.5), unit="year")  # through a leap year
    assert level_at(weeks, [50, 250]) == [1, 0.5]
    assert weeks.effort.level.shape[-1] <= 3


def test_whole_turns_need_no_effort_but_a_part_of_them_does():
    months = pd.period_range("2019-01", "2021-12", freq="M")
    data = cj.Sample(months.astype(str).tolist(), weights=RNG.poisson(100 * months.days_in_month), unit="year")
    assert data.effort is None
    assert first_half(data[6:]).value == pytest.approx(0.496, abs=0.01)


def test_a_missing_bin_was_unwatched_unless_zeros_are_left_out():
    kept = np.arange(18) != 8
    gap = cj.Sample(MONTHS[kept].astype(str).tolist(), weights=LEVEL[kept], unit="year")
    assert level_at(gap, [50, 200, 255]) == [1, 0.5, 0]
    counts = RNG.poisson(1.5, len(DAYS))
    sparse = cj.Sample(DAYS[counts > 0], weights=counts[counts > 0], unit="year")
    assert level_at(sparse, np.arange(200, 300)) == [0.5] * 100


def test_each_site_adds_the_months_in_which_it_ran():
    months = [*MONTHS.astype(str), *MONTHS[:3].astype(str)]
    data = cj.Sample(months, weights=np.append(LEVEL, LEVEL[:3]), unit="year")
    assert level_at(data, [20, 120, 250]) == pytest.approx([1, 2 / 3, 1 / 3])


def test_weighted_events_are_no_series():
    dates = DAYS[RNG.normal(180, 20, 300).astype(int)]
    for weights in (RNG.lognormal(size=300), RNG.integers(1, 50, 300)):
        assert cj.Sample(dates, weights=weights, unit="year").effort is None


def test_a_covariate_that_changes_with_every_bin_shares_the_effort():
    months = pd.period_range("2015-01", "2022-06", freq="M")
    counts = RNG.poisson(1000 * np.exp(0.5 * np.cos((months.month - 0.5) * np.pi / 6)))
    data = cj.Sample(months.astype(str).tolist(), weights=counts, unit="year", covariates={"t": np.linspace(-1, 1, 90)})
    assert cj.fit(data, cj.Model(kappa="~ t")).params["kappa:t"] == pytest.approx(0, abs=0.1)


EVENTS = RNG.choice(DAYS, 20_000)


def test_events_take_a_period_as_they_would_a_log():
    data = cj.Sample(EVENTS, unit="year", watched=PERIOD)
    logged = cj.Sample(EVENTS, unit="year", effort=cj.Sample(*PERIOD, unit="year"))
    assert first_half(data).value == pytest.approx(0.496, abs=0.015)
    assert cj.fit(data).loglik == pytest.approx(cj.fit(logged).loglik)


def test_the_rows_of_one_year_take_its_part_of_the_period():
    year = EVENTS.astype("datetime64[Y]").astype(str)
    data = cj.Sample(EVENTS, unit="year", watched=PERIOD, covariates={"year": year})
    assert cj.fit(data[year == "2021"]).data.effort is None
    matched = cj.Model(mu="~ C(year)").bind(data)[1]
    assert level_at(matched[year == "2022"], [50, 250]) == [1, 0]
    assert level_at(matched[year == "2021"], [50, 250]) == [1, 1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"watched": ("2021-01-02", "2022-06-30")}, "outside the period"),
        ({"watched": ("Jan", "Jun")}, "window="),
        ({"watched": "2021"}, "pair of dates"),
        ({"watched": PERIOD[::-1]}, "In watched=, the end date is before"),
        ({"watched": PERIOD, "effort": cj.Sample(*PERIOD, unit="year")}, "Leave out watched="),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(cj.DataError, match=words):
        cj.Sample(EVENTS, unit="year", **arguments)


def test_a_dated_question_needs_data_of_one_turn():
    counts = RNG.poisson(1000 + 300 * np.cos(MONTHS.month * np.pi / 6))
    data = cj.Sample(MONTHS.astype(str).tolist(), weights=counts, unit="year")
    with pytest.raises(cj.DataError, match="without the date, as for 'Sep'"):
        cj.fit(data).expected_counts(["2021-03"])
    assert cj.fit(data).expected_counts(["Mar"]) == pytest.approx(counts[[2, 14]].sum(), rel=0.1)
    assert cj.fit(data[:12]).expected_counts(["2021-03"]) == pytest.approx(counts[2], rel=0.1)
    with pytest.raises(cj.DataError, match="without the date"):
        cj.fit(data[:12]).expected_counts(["2022-03"])


def test_gaps_in_one_season_are_refused_and_both_remedies_work(tmp_path):
    rng = np.random.default_rng(1)
    is_seen = rng.random(len(DAYS)) < 0.65 + 0.3 * np.cos(np.arange(len(DAYS)) / 58.1)
    dates, counts = DAYS[is_seen], rng.poisson(30, is_seen.sum())
    with pytest.raises(cj.DataError, match=r"watched=\(first, last\).*effort=1"):
        cj.Sample(dates, weights=counts, unit="year")
    pd.DataFrame({"day": dates, "n": counts}).to_csv(path := tmp_path / "flocks.csv", index=False)
    empty, unwatched = (
        cj.fit(cj.read(path, start="day", weights="n", unit="year", **remedy)).params["kappa"]
        for remedy in ({"watched": PERIOD}, {"effort": 1})
    )
    assert empty == pytest.approx(0.3 / 0.65, abs=0.1)
    assert unwatched < 0.05


def test_an_outage_in_a_sharp_season_was_unwatched():
    counts = 1 + RNG.poisson(np.exp(4 * np.cos(np.arange(len(DAYS)) / 58.1)))
    kept = (np.arange(len(DAYS)) < 370) | (np.arange(len(DAYS)) > 390)
    assert level_at(cj.Sample(DAYS[kept], weights=counts[kept], unit="year"), [15, 50]) == [0.5, 1]


def test_the_ends_of_a_period_are_on_their_own_clocks():
    times = pd.date_range("2021-03-26 12:00", "2021-03-30 18:00", freq="min", tz="Europe/Berlin")
    data = cj.Sample(times, unit="hours", watched=(times[0], times[-1]))
    assert level_at(data, [11.5, 12.5, 17.5, 18.5]) == pytest.approx([0.8, 1, 1, 0.8])
    assert cj.Sample(times[:60], unit="hours", watched=(times[0], times[59])).effort is not None
    assert cj.Sample(EVENTS, unit="year", watched=(2021, "2022")).effort is None


def test_a_bin_that_rounding_has_split_is_no_series():
    hours = np.round(RNG.vonmises(0.8, 3, 20_000) * 12 / np.pi % 24)
    values, counts = np.unique(np.append(hours, np.arange(25)), return_counts=True)
    table = cj.fit(cj.Sample(values, weights=counts, resolution=1, unit="hours"))
    rows = cj.fit(cj.Sample(np.repeat(values, counts), resolution=1, unit="hours"))
    assert table.params == pytest.approx(rows.params)
    assert table.se == pytest.approx(rows.se)


@pytest.mark.parametrize("cycles", [1, 2, 6])
@pytest.mark.parametrize("mean", [4, 400])
def test_the_order_of_a_full_table_does_not_matter(cycles, mean):
    hours = np.arange(24)
    counts = 1 + np.random.default_rng(cycles).poisson(mean * np.exp(np.cos(hours * np.pi / 12)), (cycles, 24))
    orders = [hours, np.roll(hours, -1), np.argsort(hours.astype(str)), hours[::-1], np.r_[hours[::2], hours[1::2]]]
    rows = cj.fit(cj.Sample(np.repeat(hours, counts.sum(axis=0)), resolution=1, unit="hours"))
    tables = [
        cj.fit(cj.Sample(np.tile(order, cycles), weights=counts[:, order].ravel(), resolution=1, unit="hours"))
        for order in orders
    ]
    assert all(table.se == pytest.approx(tables[0].se, rel=1e-5) for table in tables)
    # Poisson counts can by chance vary a little too much. Zeros put between the rows would multiply the errors.
    assert tables[0].se["mu"] < 1.5 * rows.se["mu"]
