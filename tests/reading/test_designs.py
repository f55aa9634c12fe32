"""Clusters and effort from a file."""

import numpy as np
import pytest

import circjax as cj
from circjax.errors import DataError

COUNTS = "site,from,to,n,traps\n01,0,12,3,1\n01,12,24,0,2\n1,0,12,4,6\n1,12,24,5,2\n"
BINS = {"start": "from", "end": "to", "weights": "n", "unit": "hours"}


@pytest.fixture
def read(tmp_path):
    def call(text, **options):
        (tmp_path / "d.csv").write_text(text)
        return cj.read(tmp_path / "d.csv", **options)

    return call


def test_clusters_are_labels(read):
    assert read(COUNTS, **BINS, clusters="site").clusters.tolist() == [0, 0, 1, 1]


def test_a_number_a_row_waits_for_the_rows_that_are_kept_and_the_model(read):
    def morning_over_evening(data, model=cj.Model()):  # noqa: B008
        effort = model.bind(data)[1].effort
        return (effort.at(np.full(len(data), 6.0), 24) / effort.at(np.full(len(data), 18.0), 24)).tolist()

    data = read(COUNTS, **BINS, effort="traps", labels="site")
    assert data.exposure.tolist() == [1, 2, 6, 2]
    assert morning_over_evening(data) == pytest.approx([7 / 4] * 4)
    assert morning_over_evening(data, cj.Model(mu="~ C(site)")) == pytest.approx([0.5, 0.5, 3, 3])
    assert morning_over_evening(read(COUNTS, **BINS, effort="traps", where={"site": "1"})) == pytest.approx([3, 3])


def test_the_columns_that_match_an_effort_are_read(read):
    watched = cj.Sample([0, 12], width=6, unit="hours", covariates={"site": ["a", "b"]})
    data = read("site,time\na,01:00\nb,13:00\n", start="time", unit="hours", effort=watched)
    assert data.effort.start.tolist() == [[0], [12]]
    with pytest.raises(DataError, match=r"d\.csv: row 3: there is an event where there was no effort"):
        read("site,time\na,01:00\nb,01:00\n", start="time", unit="hours", effort=watched)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (COUNTS.replace("1,0,12,4,6", "1,0,12,4,"), {"effort": "traps"}, "row 4: the effort is missing"),
        (COUNTS.replace("1,0,12,4,6", ",0,12,4,6"), {"clusters": "site"}, "row 4: the cluster is missing"),
        (COUNTS, {"clusters": "sight"}, "site"),
        (COUNTS, {"effort": [1, 2, 3, 4]}, "effort must name columns"),
        (COUNTS, {"effort": cj.Sample(np.arange(9), unit="hours")}, "effort: rows .* single moment"),
    ],
)
def test_bad_designs(read, text, options, words):
    with pytest.raises(DataError, match=words):
        read(text, **BINS, **options)
