"""Comparing models by how well they foretell rows that they were not fitted to."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from circjax.data.effort import group_numbers
from circjax.data.resampling import check_count
from circjax.data.sample import Sample, column_for, require_single
from circjax.errors import CircjaxError, DataError, DataWarning, FitWarning, ModelError, held_warnings, name_rows, warn
from circjax.fitting.fit import quiet_fit
from circjax.fitting.result import Fitted
from circjax.fitting.single_rows import row_scores
from circjax.hypotheses.nesting import require_comparable
from circjax.models.model import Model
from circjax.progress import progress_bar
from circjax.solver.mle import bind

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


def _usable_by_all(data: Sample, models: list[Model]) -> Sample:
    """Without weight on rows that lack a covariate of any model, and with efforts matched on the covariates of all."""
    shared = data
    for model in models:
        shared = bind(model, shared)[1]._replace(covariates=data.covariates)
    if len(lacking := np.flatnonzero(shared.weights != data.weights)):
        rows = name_rows(lacking.tolist())
        warn(f"{rows} (counting from 0): left out for all the models, for lack of a covariate of one.", DataWarning)
    return shared


def _dealt(counts: np.ndarray, folds: int, generator: np.random.Generator) -> np.ndarray:
    """How much of each count goes to each fold, of shape (folds, counts). The folds get as many each, to within one."""
    whole, order = np.ceil(counts).astype(int), generator.permutation(len(counts))
    dealt = np.zeros((folds, len(counts)))
    if whole.max() == 1:
        dealt[(np.cumsum(whole[order]) - 1) % folds, order] = 1.0
        return dealt * counts
    return np.asarray(generator.multinomial(whole, np.full(folds, 1 / folds)).T * counts / np.maximum(whole, 1))


def _held_out_weights(data: Sample, folds: Any, seed: int) -> np.ndarray:
    """Of shape (folds, rows)."""
    if not isinstance(folds, numbers.Number):
        fold = group_numbers([column_for(data, folds, "folds")])
        held_out = (fold == np.unique(fold[data.weights > 0])[:, None]) * data.weights
        shared = 0 if data.clusters is None else sum(np.bincount(data.clusters, row) > 0 for row in held_out)
        if len(held_out) < 2 or np.max(shared) > 1:
            raise DataError("folds must have at least two labels, and only one within each cluster. Or give a number.")
        return np.asarray(held_out)
    counts = data.weights if data.clusters is None else 1.0 * (np.bincount(data.clusters, data.weights) > 0)
    units, noun = int(np.ceil(counts).sum()), "rows" if data.clusters is None else "clusters"
    if isinstance(folds, bool) or not isinstance(folds, numbers.Integral) or not 2 <= int(folds) <= units:
        raise DataError(f"folds={folds!r} must be a whole number from 2 to {units}, the number of {noun}.")
    dealt = _dealt(counts, int(folds), np.random.default_rng(seed))
    dealt = dealt if data.clusters is None else dealt[:, data.clusters] * data.weights
    return dealt[dealt.any(axis=1)]


def _splits(data: Sample, held_out: np.ndarray, by_rows: bool) -> Iterator[tuple[Sample, Sample]]:
    """The rows to fit and those to score. In a table of counts, a row that goes whole takes its effort along."""
    for weights in held_out:
        parts = [data._replace(weights=own) for own in (np.maximum(data.weights - weights, 0.0), weights)]
        if data.exposure is not None and by_rows:
            goes = weights > 0 if data.clusters is None else np.isin(data.clusters, data.clusters[weights > 0])
            parts = [
                part._replace(exposure=data.exposure * mask) for part, mask in zip(parts, (~goes, goes), strict=True)
            ]
        yield parts[0], parts[1]


def _standard_error(differences: np.ndarray, weights: np.ndarray, clusters: np.ndarray | None) -> float:
    """That of their mean by weight. Both have the shape (folds, rows)."""
    deviations = differences - np.average(differences, weights=weights)
    if clusters is None:
        count, squares = weights.sum(), np.sum(weights * deviations**2)
    else:
        count = np.count_nonzero(np.bincount(clusters, weights.sum(axis=0)))
        squares = np.sum(np.bincount(clusters, (weights * deviations).sum(axis=0)) ** 2)
    return float(np.sqrt(squares * count / (count - 1)) / weights.sum())


def cross_validate(
    data: Sample, models: Sequence[Model] | Mapping[str, Model], folds: Any = 5, seed: int = 0
) -> pd.DataFrame:
    """For each model, best first: its held-out `score`, its `difference` from the best, and the `se` of that.

    The score is the mean log-likelihood of rows by weight, each under a fit to the other folds, so the difference is
    at most 0. A model that reaches no maximum in some fold gets a warning and NaN.

    Args:
        models: A list, or a dict from names to models.
        folds: How many. Clusters stay whole, and without them a count is shared out event by event. Or the name of a
            covariate that holds each row's fold, or those labels.
        seed: For the assignment to folds.
    """
    import pandas as pd

    check_count("seed", seed, 0)
    named = _named(models)
    data = _usable_by_all(require_single(data, "cross_validate"), list(named.values()))
    held_out, failed = _held_out_weights(data, folds, seed), set()
    scores = {name: np.zeros_like(held_out) for name in named}
    splits = _splits(data, held_out, data.clusters is not None or not isinstance(folds, numbers.Number))
    with progress_bar("Cross-validating", None):
        for fold, (kept, scored) in enumerate(splits):
            fits = []
            for name, model in named.items():
                try:
                    fit = quiet_fit(kept, model)
                    with held_warnings():  # some fold always holds a covariate's extreme
                        scores[name][fold] = row_scores(fit.ensemble, scored)[0]
                except CircjaxError as error:
                    raise ModelError(f"With fold {fold} held out, {name} cannot be scored. {error}") from None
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
        se = [_standard_error(own - scores[best], held_out, data.clusters) for own in scores.values()]
    table = pd.DataFrame({"score": mean, "difference": mean - mean[best], "se": np.where(mean.isna(), np.nan, se)})
    return table.sort_values("score", ascending=False, kind="stable")
