"""Results for people and programs: a table for a terminal or notebook, and values ready for JSON."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from circjax.data.sample import Sample

_READINGS = {
    "whole_months": "dated on one day of the month, read as whole months",
    "whole_years": "dated on one day of the year, read as whole years",
    "whole_steps": "dated at regular steps, read as whole bins",
}


class Report(str):
    """Plain text, which a notebook shows as a table. Nothing in it is ever read as markup."""

    caption: str
    heading: Sequence[str]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]
    markup: str

    @classmethod
    def of(
        cls, heading: Sequence[str], header: Sequence[str], rows: Sequence[Sequence[str]], notes: Sequence[str] = ()
    ) -> Report:
        table = [[printable(cell) for cell in row] for row in (header, *rows)] if rows else []
        heading = [*map(printable, heading)]
        notes = [*map(printable, notes)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        report = cls("\n\n".join("\n".join(part) for part in (heading, lines, notes) if part))

        def cells(row: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in row) + "</tr>"

        above, below = ("<br>".join(map(html.escape, part)) for part in (heading, notes))
        body = "".join(cells(row, "td" if j else "th") for j, row in enumerate(table))
        report.caption = heading[0]
        report.header = header
        report.rows = rows
        report.heading = heading
        report.notes = notes
        report.markup = f"<div><p>{above}</p><table>{body}</table><p>{below}</p></div>"
        return report

    def extended(self, rows: Sequence[Sequence[str]], notes: Sequence[str]) -> Report:
        """With more rows, which may be short, and more notes."""
        padded = [(*row, *[""] * (len(self.header) - len(row))) for row in rows]
        return Report.of(self.heading, self.header, [*self.rows, *padded], [*self.notes, *notes])

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self.markup


def printable(text: str) -> str:
    """Control characters spelt out, so that a label from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\xa0" else c.encode("unicode_escape").decode() for c in text)


def spreadsheet_text(cell: Any) -> Any:
    """A cell for a CSV file, with an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def number(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "n/a"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:#.{digits}g}".rstrip(".")


def window_note(data: Sample) -> list[str]:
    return [] if data.window is None else ["Truncated: only values inside a window could be seen."]


def describe_rows(counts: dict[str, int], weight: float) -> str:
    """A sample's counts in a line: `1,233 rows: 58 exact (49 with no end), 1,175 censored, 0 dropped`."""
    reasons = [(counts["no_start"], "with no value"), (counts["no_covariate"], "with a missing or calm covariate")]
    reasons.append((counts["dropped"] - counts["no_start"] - counts["no_covariate"], "of zero weight"))
    why = ", ".join(f"{count:,} {reason}" for count, reason in reasons if count)
    parts = [f"{counts['exact']:,} exact" + (f" ({counts['no_end']:,} with no end)" if counts["no_end"] else "")]
    parts.append(f"{counts['censored']:,} censored")
    parts += [f"{counts['calm']:,} calm"] if counts["calm"] else []
    parts.append(f"{counts['dropped']:,} dropped" + (f" ({why})" if why else ""))
    total = "" if weight == counts["rows"] - counts["dropped"] else f"; total weight {weight:,.10g}"
    readings = [f"; {counts[kind]:,} {words}" for kind, words in _READINGS.items() if kind in counts]
    return f"{counts['rows']:,} rows: {', '.join(parts)}{total}{''.join(readings)}"


def json_ready(value: Any) -> Any:
    """Plain lists, dicts and numbers, with None for what JSON cannot hold."""
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return json_ready(value.tolist())
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
