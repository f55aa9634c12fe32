"""Labels that look equal are one label, whatever invisible characters a web page or a spreadsheet left in them."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

# Soft hyphens, zero-width spaces, marks of writing direction and byte-order marks. The two joiners shape the
# letters of some scripts, so they stay between two characters that are not Latin.
_INVISIBLE = re.compile(
    r"[\u00ad\u034f\u061c\u180e\u200b\u200e\u200f\u202a-\u202e\u2060-\u2064\u2066-\u2069\ufeff]"
    r"|(?<![^\x00-\u036f])[\u200c\u200d]+|[\u200c\u200d]+(?![^\x00-\u036f])"
)
_HYPHENS = str.maketrans("\u2010\u2011", "--")


def plain_label(text: str) -> str:
    r"""The text in Unicode's form NFC, without invisible characters, trimmed, and with single plain spaces.

    >>> plain_label("North\u00a0Pier\u200b ")
    'North Pier'
    """
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text).translate(_HYPHENS))
    return " ".join(text.split())


def plain_labels(values: np.ndarray) -> np.ndarray:
    """An array of any shape, with each text in it as a `plain_label`."""
    if values.dtype.kind not in "OUT":
        return values
    cells = values.ravel().tolist()
    texts = {cell for cell in cells if isinstance(cell, str)}
    changed = {text: plain for text in texts if (plain := plain_label(text)) != text}
    if not changed:
        return values
    plain_cells = (changed.get(cell, cell) if isinstance(cell, str) else cell for cell in cells)
    return np.fromiter(plain_cells, object, len(cells)).reshape(values.shape)
