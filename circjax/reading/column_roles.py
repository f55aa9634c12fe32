"""The columns of a table as arcs, windows and covariates, with the doubts that a file can raise."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from circjax.data.columns.labels import exact_number
from circjax.data.columns.moments import as_moments, holds_dates
from circjax.data.row_builder import MISSING_WEIGHT
from circjax.errors import DataError, DataWarning, suggest, warn
from circjax.numerics.angles import wrap
from circjax.reading.codes import Codes
from circjax.reading.header_and_rows import SHEET_ERROR, Table, as_label
from circjax.spelling.bare_numbers import renumber
from circjax.spelling.calendar_parts import joined_parts
from circjax.spelling.cell_kinds import Cells, Kind, Source, is_number
from circjax.spelling.column import Column
from circjax.spelling.date_order import in_date_order
from circjax.spelling.doubts.missing_codes import could_be_real
from circjax.spelling.doubts.reasons import (
    AS_WRITTEN,
    bare_values,
    covariate_in_formula,
    doubt_about_codes,
    doubt_about_large_values,
    doubt_about_north,
    likely_unit,
    with_own_unit,
)
from circjax.spelling.numerals import BLANK_WORDS, LARGEST_EXACT, as_word
from circjax.spelling.positions import HOURS, joined_positions, positions, unit_needed
from circjax.spelling.ranges import split_ranges
from circjax.spelling.zones import on_one_clock
from circjax.units import Unit, as_unit

# Enough rows to see that a column holds labels.
_TRIAL_ROWS = 1000


def _merges_identifiers(cells: np.ndarray, numbers: np.ndarray) -> bool:
    """Whether different cells are so long that they have become one number."""
    is_long = np.abs(numbers) >= LARGEST_EXACT
    return len(set(cells[is_long].tolist())) > len(np.unique(numbers[is_long]))


def _in_own_unit(name: str, unit: str) -> str:
    return f"Name it in covariates=, not circular=. Give it a unit of its own, as in {with_own_unit(name, unit)}."


@dataclass
class Interpreter:
    """Reads the columns of one table with one set of options."""

    table: Table
    unit: Unit
    resolution: float | None
    calm: Sequence[Any]
    missing: Codes
    numbers: str | None
    date_order: str | None
    zone: datetime.tzinfo | None
    read_so_far: list[Column] = field(default_factory=list)
    coded: dict[str, Cells] = field(default_factory=dict)
    """The columns that have been read as numbers or positions, with the codes struck out."""

    def cells(self, column: str | Source, calm: Sequence[Any] = ()) -> Cells:
        source = self.table.source(column) if isinstance(column, str) else column
        cells = Cells(source, mark=self.table.mark, missing=self.missing.of_column(source.name, self.table), calm=calm)
        self.coded[source.name] = cells
        return cells

    def _group(self, names: list[str]) -> list[Cells]:
        """The cells of one moment: a column, or a date and a time."""
        parts = [self.cells(name, self.calm if index == 0 else ()) for index, name in enumerate(names)]
        return joined_parts(parts, self.unit, self.numbers)

    def _without_dates(self, times: Cells) -> list[Cells]:
        return [Cells(times.source._replace(values=np.full(len(self.table.rows), np.nan))), times]

    def _both_ends(self, start: list[Cells]) -> list[list[Cells]]:
        """The start alone, or the start and the end if its last column holds ranges."""
        *dates, cells = start
        halves = split_ranges(cells, HOURS if dates else self.unit, self.numbers)
        if halves is None:
            return [start]
        first, last = (self.cells(half, () if dates else self.calm) for half in halves)
        return [[*dates, first], self._without_dates(last) if dates else [last]]

    def positions(
        self, ends: list[list[str]], edges: list[list[str]], *, ranges: bool = False
    ) -> tuple[list[Column], list[Column]]:
        """The start with any end, and any edges of the window, which settle each other's spelling.

        With `ranges`, the cells of the start may hold the end too.
        """
        arc = [self._group(names) for names in ends]
        window = [self._group(names) for names in edges]
        if ranges:
            arc = self._both_ends(arc[0])
        self._renumber(arc)
        self._renumber(window)
        # Within a day an end time needs no date. Within a week or a year it takes one from the start.
        borrows = self.unit.numbered is not None and len(arc) == 2
        borrows = borrows and bool(arc[0][0].holds(Kind.DATE, Kind.MISSING).all())
        if borrows and len(arc[1]) == 1 and arc[1][0].holds(Kind.CLOCK_TIME, Kind.MISSING).all():
            arc[1] = self._without_dates(arc[1][0])
        groups = arc + window

        def column(group: list[Cells], unit: Unit, order: str) -> Column:
            if len(group) == 1:
                return positions(group[0], unit, order, self.resolution)
            after = column(groups[0], HOURS, order) if borrows and group is groups[1] else None
            return joined_positions(group[0], group[1], unit, order, after)

        def build(order: str) -> list[Column]:
            return [column(group, self.unit, order) for group in groups]

        def on_clock(columns: list[Column], checked: bool) -> tuple[list[Column], list[Column]]:
            ends = dict(zip(("the start", "the end"), columns[: len(arc)], strict=False))
            edges = dict(zip(("the window's edge", "the window's end"), columns[len(arc) :], strict=False))
            return (
                on_one_clock(ends, self.unit, self.zone, checked=checked),
                on_one_clock(edges, self.unit, self.zone, checked=checked),
            )

        def outcome(columns: list[Column]) -> list[np.ndarray] | None:
            pairs = on_clock(columns, checked=False)
            fields = [part for pair in pairs for column in pair for part in column[:2] if part is not None]
            for first, last in (pair for pair in pairs if len(pair) == 2):
                if first.turns is not None and last.turns is not None:
                    fields.append(last.turns - first.turns)
                    reach = last.value + (0.0 if last.span is None else last.span)
                    if (fields[-1] * self.unit.period + reach < first.value).any():
                        return None
            return fields

        columns = in_date_order([cells for group in groups for cells in group], self.date_order, build, outcome)
        self.read_so_far += columns
        return on_clock(columns, checked=True)

    def _renumber(self, groups: list[list[Cells]]) -> None:
        alone = [g[0] for g in groups if len(g) == 1]
        pairs = [g for g in groups if len(g) == 2]
        ordinal = self.numbers == "ordinal"
        times = [time for _, time in pairs]
        renumber([day for day, _ in pairs], as_unit("weekdays"), "ordinal" if ordinal else None)
        if self.unit.name == "hours":
            renumber(alone + times, HOURS, self.numbers)
        else:
            renumber(alone, self.unit, self.numbers)
            renumber(times, HOURS, None if ordinal else self.numbers)

    def is_column(self, edge: Any, window: Sequence[Any]) -> bool:
        """Whether an edge of the window names a column. `N` is a value, unless both edges are columns."""
        if not isinstance(edge, str):
            return False
        if all(isinstance(each, str) and self.table.has(each) for each in window):
            return True
        is_word = not any(map(str.isdigit, edge)) or self.table.has(edge)
        return is_word and bool(Cells(Source(np.array(edge), "window")).holds(Kind.UNREADABLE).all())

    def keep(self, name: str, wanted: list[Any]) -> None:
        """Drop the rows with any other label in this column, before anything else is read from them."""
        labels = np.array([label or "" for label in self.labels(name)], object)
        known = set(labels)
        kept = []
        for value in wanted:
            label = as_label(value)
            alike = [one for one in known if one == label or (is_number(value) and self._plain(one) == label)]
            # A label is as it was typed. Failing that, 1.5 finds 1.50, unless it is spelled in several ways.
            number = exact_number(label, truths=False)
            spellings = [one for one in known if number is not None and exact_number(self._plain(one), False) == number]
            if not alike and len(spellings) != 1:
                raise DataError(f"No row has {name}={label}. {suggest(label, sorted(spellings or known)[:30])}")
            kept += alike or spellings
        self.table.drop(np.flatnonzero(~np.isin(labels, kept)))

    def _plain(self, label: str) -> str:
        """With a decimal point, and without the .0 that a program puts on whole numbers if their column has a gap."""
        return re.sub(r"^(-?\d+)\.0+$", r"\1", label.replace(self.table.mark or ".", "."))

    def angle(self, name: str) -> np.ndarray:
        title = f"column {name!r}"
        if needed := unit_needed(self.cells(name, self.calm), self.unit):
            raise DataError(f"{self.table.file}: {title} is not in {self.unit}. {_in_own_unit(name, needed)}")
        (column,), _ = self.positions([[name]], [])
        values = bare_values(column)
        # Angles on a smaller turn can be given their own period in the model, which asks for it.
        doubt = doubt_about_codes(values, self.unit, title)
        if not doubt and doubt_about_large_values(values, self.unit):
            doubt = (
                f"{title} runs from {values.min():g} to {values.max():g}, which does not look like an angle in "
                f"{self.unit}. {_in_own_unit(name, likely_unit(values) or 'PERIOD')}"
            )
        if not (doubt or self.calm) and (north := doubt_about_north(values, self.unit, title)):
            doubt = f"{north} If it is one, pass calm=0 (--calm 0), or for this column alone missing={{{name!r}: 0}}."
        if doubt and self.numbers != "plain":
            raise DataError(f"{self.table.file}: {doubt} {AS_WRITTEN}")
        return wrap(column.middle, self.unit.period)

    def weights(self, name: str) -> np.ndarray:
        cells = self.cells(name)
        cells.refuse(cells.holds(Kind.MISSING), "leaves its weight missing", MISSING_WEIGHT)
        cells.refuse(~cells.holds(Kind.NUMBER), "is not a number", MISSING_WEIGHT)
        return cells.quantities()

    def calms(self, name: str, below: float | None) -> np.ndarray:
        """Where a column of speeds is 0 or `below` a limit, or says `calm`."""
        cells = self.cells(name)
        worded = cells.holds(Kind.CALM)
        cells.kind[worded] = Kind.NUMBER
        cells.number[worded] = 0.0
        if below is None:
            return cells.quantities() == 0
        cells.refuse(cells.number < 0, "is no speed", "Correct it, or list it in missing= (--missing).")
        return cells.quantities() < below

    def degrees(self, given: Any) -> Any:
        """A latitude or a longitude: a number as it is, or a column's."""
        return self.cells(given).quantities() if isinstance(given, str) else given

    def covariate(self, name: str, asked_for: bool = True) -> np.ndarray:
        source = self.table.source(name)
        top = Cells(
            source._replace(values=source.values[:_TRIAL_ROWS]), missing=self.missing.of_column(source.name, self.table)
        )
        if top.spread(top.holds(Kind.NUMBER, Kind.MISSING)).mean() >= 0.5:
            cells = self.cells(name)
            words = np.flatnonzero(cells.spread(~cells.holds(Kind.NUMBER, Kind.MISSING)))
            if not len(words):
                numbers = cells.quantities()
                return self.labels(name) if _merges_identifiers(source.values, numbers) else numbers
            if asked_for and 4 * len(words) <= cells.spread(cells.holds(Kind.NUMBER)).sum():
                remedy = (
                    "Correct it, or list it in missing= (--missing). If the column holds labels, name it in labels= "
                    f"and write C({covariate_in_formula(name)}) in the formula."
                )
                raise source.error(words, "is not a number, as most of its column is", remedy)
        return self._in_stated_order(self.labels(name, asked_for), name)

    def _in_stated_order(self, labels: np.ndarray, name: str) -> np.ndarray:
        """Dates that only `date_order` can read, spelled so that a model can too. Any other labels as they are."""
        if self.date_order is None or not holds_dates(labels):
            return labels
        try:
            as_moments(labels, name)
        except DataError:
            return as_moments(labels, name, self.date_order)
        return labels

    def labels(self, name: str, asked_for: bool = True) -> np.ndarray:
        source = self.table.source(name)
        codes = [as_label(code) for code in self.missing.of_column(source.name, self.table)]
        blanks = BLANK_WORDS | set(map(as_word, codes))
        labels: dict[Any, str | None] = {}
        cells = source.values.tolist()
        for cell in dict.fromkeys(cells):
            label = as_label(cell)
            is_blank = as_word(label) in blanks or self._plain(label) in map(self._plain, codes)
            labels[cell] = None if is_blank else label
        errors = {cell for cell, label in labels.items() if asked_for and label and SHEET_ERROR.fullmatch(label)}
        if errors:
            rows = np.flatnonzero([cell in errors for cell in cells])
            raise source.error(rows, "is a spreadsheet's error", f"Correct it, or {source.if_missing}.")
        if (page := self.table.guessed_encoding) and not all(map(str.isascii, labels)):
            example = next(label for label in labels if not label.isascii())
            warn(
                f"{self.table.file} does not say its encoding. Read as {page}, column {source.name!r} holds "
                f'{example!r}. If that is right, pass encoding="{page}" (--encoding {page}); if not, name '
                "the right one.",
                DataWarning,
            )
        return np.array([labels[cell] for cell in cells], object)

    def check_codes(self, places: Sequence[str]) -> None:
        """Refuse a code for all columns that could be one of one column's real values. `places` hold positions."""
        codes = [float(number) for code in self.missing.shared if (number := exact_number(as_label(code))) is not None]
        if len(self.coded) < 2:  # There is no other column that a code could be meant for.
            return
        positional = {self.table.source(name).name for name in places}
        for name, cells in self.coded.items():
            is_value = cells.holds(Kind.NUMBER)
            numbers = cells.number[is_value]
            low = numbers.min(initial=np.inf)
            high = numbers.max(initial=-np.inf)
            low, high = (0, self.unit.period) if name in positional else (low, high)
            for code in (code for code in codes if low < code < high):
                count = int(np.sum(cells.spread(Cells(cells.source, mark=self.table.mark).number == code)))
                if count and could_be_real(code, count, cells.spread(cells.number)[cells.spread(is_value)]):
                    raise DataError(
                        f"{self.table.file}: column {name!r} holds {code:g} in {count:,} "
                        f"{'row' if count == 1 else 'rows'}, where it could be a real value. Give each code to its "
                        f'own column, as in missing={{"COLUMN": {code:g}}} (--missing COLUMN={code:g}).'
                    )
