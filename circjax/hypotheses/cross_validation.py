"""Comparing models by how well they foretell rows that they were not fitted to."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from circjax.data.effort.steps import group_numbers
from circjax.data.resampling import check_count
from circjax.data.sample import Sample, column_for, require_single
from circjax.data.weights.weighting import are_counts, effective
from circjax.errors import CircjaxError, DataError, DataWarning, FitWarning, ModelError, held_warnings, name_rows, warn
from circjax.fitting.fit import Fit, quiet_fit
from circjax.hypotheses.nesting import require_comparable
from circjax.inference.answers.single_rows import row_scores
from circjax.inference.result import Fitted
from circjax.models.heaps import are_alike, with_heaps_as_spikes
from circjax.models.model import Model, bind
from circjax.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd


def _named(models: Any) -> dict[Any, Model]:
    is_named = isinstance(models, Mapping)
    listed = list(models.values()) if is_named else list(models) if isinstance(models, Sequence) else [models]
    if any(isinstance(model, Fitted) for model in listed):
        raise ModelError("cross_validate fits each model itself, to every fold. Give the models, and not their fits.")
    named = dict(models) if is_named else {repr(model): model for model in listed}
    if len(named) < len(listed):
        raise ModelError("Two of the models have the same name. Give a dict from names to models.")
    if not named:
        raise ModelError("cross_validate needs models to compare. Give a list, or a dict from names to models.")
    return named


def _with_common_spikes(data: Sample, named: dict[Any, Model]) -> tuple[Sample, dict[Any, Model]]:
    """With spikes for heaps, as `fit` gives them, if all the models get the same ones."""
    samples, models, heaps = zip(*(with_heaps_as_spikes(data, model) for model in named.values()), strict=True)
    return (samples[0], dict(zip(named, models, strict=True))) if are_alike(heaps) else (data, named)


def _usable_by_all(data: Sample, models: list[Model]) -> Sample:
    """Without weight on rows that lack a covariate of any model, and with efforts matched on the covariates of all."""
    shared = data
    for model in models:
        shared = bind(model, shared)[1]._replace(covariates=data.covariates)
    if len(lacking := np.flatnonzero(shared.weights != data.weights)):
        rows = name_rows(lacking.tolist())
        warn(f"{rows} (counting from 0): left out for all the models, for lack of a covariate of one.", DataWarning)
    return shared


def _events(data: Sample, model: Model) -> np.ndarray:
    """How many independent events each row holds: its weight over its dispersion, whatever the weights' scale.

    That is a Poisson count itself, 1 for a row with a sampling weight, and fewer than the count for a bin of a table
    that varies more than Poisson counts do.
    """
    numeric = effective(bind(model, data)[1])
    if numeric.weighting is None:
        return np.asarray(numeric.weights)
    events = np.zeros(len(data))
    return np.divide(numeric.weights, numeric.weighting.dispersion, out=events, where=numeric.weights > 0)


def _whole(events: np.ndarray) -> np.ndarray:
    return np.where(events > 0, np.maximum(np.round(events), 1), 0).astype(int)


def _dealt(counts: np.ndarray, folds: int, generator: np.random.Generator) -> np.ndarray:
    """The share of each count that goes to each fold, of shape (folds, counts). Single events are dealt in turn."""
    order = generator.permutation(len(counts))
    if counts.max() > 1:
        return np.asarray(generator.multinomial(counts, np.full(folds, 1 / folds)).T / np.maximum(counts, 1))
    dealt = np.zeros((folds, len(counts)))
    dealt[(np.cumsum(counts[order]) - 1) % folds, order] = 1.0
    return np.asarray(dealt * counts)


def _held_out_shares(data: Sample, events: np.ndarray, folds: Any, seed: int) -> np.ndarray:
    """How much of each row each fold holds, of shape (folds, rows)."""
    if not isinstance(folds, numbers.Number):
        fold = group_numbers([column_for(data, folds, "folds")])
        shares = np.asarray(fold == np.unique(fold[data.weights > 0])[:, None], float)
        in_cluster = [] if data.clusters is None else [np.bincount(data.clusters, row) for row in shares * data.weights]
        if len(shares) < 2 or np.any(np.count_nonzero(in_cluster, axis=0) > 1):
            raise DataError("folds must have at least two labels, and only one within each cluster. Or give a number.")
        return shares
    counts = _whole(events) if data.clusters is None else np.sign(np.bincount(data.clusters, data.weights)).astype(int)
    units = int(counts.sum())
    noun = "rows" if data.clusters is None else "clusters"
    if isinstance(folds, bool) or not isinstance(folds, numbers.Integral) or not 2 <= int(folds) <= units:
        raise DataError(f"folds={folds!r} must be a whole number from 2 to {units}, the number of {noun}.")
    shares = _dealt(counts, int(folds), np.random.default_rng(seed))
    shares = shares[shares.any(axis=1)]
    return shares if data.clusters is None else shares[:, data.clusters]


def _splits(data: Sample, shares: np.ndarray, by_rows: bool) -> Iterator[tuple[Sample, Sample]]:
    """The rows to fit and those to score. In a table of counts, a row that goes whole takes its effort along."""

    def part(share: np.ndarray) -> Sample:
        weights = data.weights * share
        rows = data._replace(weights=weights.round() if is_counted else weights)
        return rows._replace(exposure=data.exposure * share) if data.exposure is not None and by_rows else rows

    is_counted = are_counts(data)
    for share in shares:
        yield part(1 - share), part(share)


def _scored(model: Model, kept: Sample, held_out: Sample, subject: str) -> tuple[Fit, np.ndarray]:
    """The fit to the rows that are kept, and its score for each of the others."""
    try:
        fit = quiet_fit(kept, model)
    except CircjaxError as error:
        raise ModelError(f"{subject} cannot be scored. {error}") from None
    try:
        with held_warnings():  # some fold always holds a covariate's extreme
            return fit, row_scores(fit.ensemble, held_out)[0]
    except CircjaxError as error:
        raise ModelError(
            f"{subject} cannot be scored. {error} A factor with a level that lies in one fold only can be scored as a "
            "random effect, as in (1|site)."
        ) from None


def _standard_error(differences: np.ndarray, weights: np.ndarray, data: Sample, events: np.ndarray) -> float:
    """That of their mean by weight, over independent events or clusters. Both have the shape (folds, rows)."""
    deviations = differences - np.average(differences, weights=weights)
    if data.clusters is None:
        count = _whole(events).sum()
        dispersion = data.weights / np.where(events > 0, events, 1.0)
        squares = np.sum(weights * dispersion * deviations**2)
    else:
        count = np.count_nonzero(np.bincount(data.clusters, data.weights))
        squares = np.sum(np.bincount(data.clusters, (weights * deviations).sum(axis=0)) ** 2)
    return float(np.sqrt(squares * count / (count - 1)) / weights.sum())


def cross_validate(
    data: Sample, models: Sequence[Model] | Mapping[str, Model], folds: Any = 5, seed: int = 0
) -> pd.DataFrame:
    """For each model, best first: its held-out `score`, its `difference` from the best, and the `se` of that.

    The score is the mean log-likelihood of rows by weight, each under a fit to the other folds, so the difference is
    at most 0. A model that reaches no maximum in some fold gets a warning and NaN.

    Args:
        models: A list, or a dict from names to models.
        folds: How many. Clusters stay whole, as do rows with sampling weights. Otherwise a count is shared out event
            by event. Or the name of a covariate that holds each row's fold, or those labels.
        seed: For the assignment to folds.
    """
    import pandas as pd

    check_count("seed", seed, 0)
    named = _named(models)
    data, named = _with_common_spikes(require_single(data, "cross_validate"), named)
    data = _usable_by_all(data, list(named.values()))
    # The model that explains most of the counts' variation sees the most events in them.
    events = max((_events(data, model) for model in named.values()), key=np.sum)
    shares = _held_out_shares(data, events, folds, seed)
    held_out = shares * data.weights
    failed = set()
    scores = {name: np.zeros_like(held_out) for name in named}
    splits = _splits(data, shares, data.clusters is not None or not isinstance(folds, numbers.Number))
    with progress_bar("Cross-validating", None):
        for fold, (kept, scored) in enumerate(splits):
            fits = []
            for name, model in named.items():
                fit, scores[name][fold] = _scored(model, kept, scored, f"With fold {fold} held out, {name}")
                if fit.status.at_maximum:
                    fits.append(fit)
                elif name not in failed:
                    failed.add(name)
                    warn(f"With fold {fold} held out, {name} has no score. {fit.status.message}", FitWarning)
            if fold == 0 and fits:
                require_comparable(fits)
    mean = pd.Series(
        {name: np.nan if name in failed else np.average(own, weights=held_out) for name, own in scores.items()}
    )
    best = mean.fillna(-np.inf).idxmax()
    with np.errstate(invalid="ignore"):
        se = [_standard_error(own - scores[best], held_out, data, events) for own in scores.values()]
    table = pd.DataFrame({"score": mean, "difference": mean - mean[best], "se": np.where(mean.isna(), np.nan, se)})
    return table.sort_values("score", ascending=False, kind="stable")
