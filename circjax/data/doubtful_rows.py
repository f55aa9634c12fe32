"""The refusals of a `Sample` whose bare numbers can be read in two ways. `numbers="plain"` settles each."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from circjax.spelling.column import Column
from circjax.spelling.doubts import reasons
from circjax.spelling.doubts.missing_codes import FEWEST_VALUES
from circjax.spelling.doubts.reasons import bare_rows, bare_values, is_numeric
from circjax.units import Unit


class GivenRows(NamedTuple):
    """The arguments of a sample, or of a batch, as they were given."""

    columns: dict[str, Column]
    unit: Unit
    directed: np.ndarray
    weights: np.ndarray

    def codes(self) -> Iterator[str]:
        """The columns that seem to hold codes for a missing value, in rows where that matters."""
        for name, column in self.columns.items():
            if name in ("calm", "weights", "resolution", "latitude", "longitude"):
                continue
            values = bare_values(column, self.directed & (self.weights > 0))
            if doubt := reasons.doubt_about_codes(values, self.unit, name, are_positions=name != "width"):
                yield doubt

    def other_readings(self) -> Iterator[str]:
        """Why the values may be in another unit, count from 1, or hold calms."""
        name = "start" if "start" in self.columns else "end"
        column = self.columns[name]
        if "width" in self.columns and (
            doubt := reasons.doubt_about_width(column, self.columns["width"].value, self.unit)
        ):
            yield doubt
        if name == "start" and (doubt := self._ends_of_hours(column)):
            yield doubt
        rows = bare_rows(column, self.directed)
        every_value = np.broadcast_to(column.value, rows.shape)
        kept = ... if rows.all() else rows  # which copies nothing
        values = every_value[kept].ravel()
        weights = self.weights[kept].ravel()
        if not values.size:
            return
        # Shares and rates count as rows.
        weights = weights * max(1, np.count_nonzero(weights) / max(weights.sum(), 1e-300))
        found = [self._ordinals(column, values, weights)]
        if is_numeric(column) and max(-values.min(), values.max()) > self.unit.period:
            found += self._large_values(np.where(rows, every_value, np.nan))
        # A window explains a narrow range. So can the night, among the arcs of events whose time nobody saw.
        are_arcs_of_hours = self.unit.name == "hours" and bool({"end", "width"} & self.columns.keys())
        if is_numeric(column) and "window start" not in self.columns and not are_arcs_of_hours:
            found.append(reasons.doubt_about_small_values(values, weights, self.unit))
        if column.calm is None and (doubt := reasons.doubt_about_north(values, self.unit, name, weights)):
            found.append(f"{doubt} If it is one, read the file with calm=0 (--calm 0); for arrays, calm is a mask.")
        yield from filter(None, found)

    def _ends_of_hours(self, first: Column) -> str | None:
        """Whether the rows are bins, as a width or a column of counts shows, that may be named by their ends."""
        is_table = "weights" in self.columns and not {"end", "resolution"} & self.columns.keys() and first.turns is None
        if self.unit.name != "hours" or not (is_table or "width" in self.columns):
            return None
        hours = first.value
        if first.turns is not None:  # Such a series starts after one midnight, and ends on another.
            hours = 24 * first.turns + first.value
            hours = np.unique(hours[np.isfinite(hours)])
            if len(hours) < 2 or hours[-1] % 24 or not np.allclose(np.diff(hours), hours[0] % 24):
                return None
            hours = 24 - (-hours % 24)
        return reasons.doubt_about_hours(hours[np.isfinite(hours)], self.unit)

    def _large_values(self, values: np.ndarray) -> list[str | None]:
        """Each data set of a batch is judged alone, since one of them may be in another unit."""
        sets = values.reshape(-1, values.shape[-1])
        beyond_a_turn = sets[(np.abs(sets) > self.unit.period).any(axis=1)]
        return [reasons.doubt_about_large_values(one[~np.isnan(one)], self.unit) for one in beyond_a_turn]

    def _ordinals(self, first: Column, values: np.ndarray, weights: np.ndarray) -> str | None:
        # A column whose spans are all 0 holds moments, such as Tue 00:00.
        if self.unit.numbered is None or (first.span is not None and not first.span.any()):
            return None
        reaches_the_last = values.max() == self.unit.numbered[1]
        in_days = self.unit.name == "year"
        if "start" not in self.columns:  # Month 3 ends where position 3 is.
            is_open = in_days
        elif "width" in self.columns:  # With a width, months that count from 0 are the usual thing.
            is_open = reaches_the_last or (in_days and weights.sum() >= FEWEST_VALUES)
        elif "end" in self.columns:
            last = self.columns["end"]
            are_edges = np.all(last.value - first.value == 1) and not in_days
            is_open = values.size > 1 and not are_edges
            values = np.append(values, bare_values(last, self.directed))
        else:
            is_open = values.size > 1 or reaches_the_last
        return reasons.doubt_about_ordinals(values, self.unit) if is_open else None
