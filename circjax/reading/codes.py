"""The codes for a missing value that `missing=` gives: for every column, or for some by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from circjax.errors import DataError
from circjax.reading.header_and_rows import Table
from circjax.spelling.cell_kinds import is_number


def listed_values(given: Any, option: str, example: str) -> list[Any]:
    """One number or text, or a list of them, as a list."""
    values = list(given) if isinstance(given, list | tuple | set | range) else np.array(given, object).ravel().tolist()
    for value in values:
        if not (
            isinstance(value, str | bool | np.bool_ | np.datetime64) or is_number(value) or hasattr(value, "isoformat")
        ):
            raise DataError(f"{option} holds {value!r:.60}, which is no number or text. Write it as in {example}.")
    return values


class Codes(NamedTuple):
    shared: list[Any]
    by_column: dict[str, list[Any]]

    @classmethod
    def of(cls, missing: Any) -> Codes:
        """From a code, a mapping from columns to codes, or a list of both kinds."""
        codes = cls([], {})
        example = 'missing=[999, "VRB"] or missing={"speed": 99}'
        for entry in [] if missing is None else missing if isinstance(missing, list | tuple) else [missing]:
            for name, own in entry.items() if isinstance(entry, Mapping) else [(None, entry)]:
                values = listed_values(own, "missing", example) if own is not None else []
                if any(isinstance(value, bool) for value in values) or not isinstance(name, str | None):
                    raise DataError(f"missing={missing!r} is no code or column. Write it as in {example}.")
                (codes.shared if name is None else codes.by_column.setdefault(name, [])).extend(values)
        return codes

    def of_column(self, name: str, table: Table) -> list[Any]:
        own = [codes for key, codes in self.by_column.items() if table.names[table.index(key)] == name]
        return [*self.shared, *(code for codes in own for code in codes)]
