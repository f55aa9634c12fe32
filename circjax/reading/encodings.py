"""The bytes of a text file, in whatever encoding it was saved, as UTF-8."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Sequence

from circjax.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950, 874)]
_CODE_PAGES += ["gb18030"]
_REMEDY = 'Name its encoding, as in encoding="cp1252" (--encoding cp1252), or save it as UTF-8.'


def to_utf8(data: bytes, file: str, encoding: str | None, names: Sequence[str]) -> tuple[bytes, str | None]:
    """The text as UTF-8 with Unix line ends, and the code page if that had to be guessed.

    `names` are columns that the file should hold, which tell code pages apart.
    """
    encoding, guess = encoding or _marked_encoding(data), None
    if encoding is None:
        if re.search(rb"[\x01-\x08]", data[:1024]) or data.startswith(b"%PDF"):
            raise DataError(f"{file} is neither text nor a workbook. Unpack it, or save it as CSV or xlsx.")
        if not (data.isascii() or _decodes(data, "utf-8")):
            encoding = guess = _code_page(data, file, names)
    if encoding is not None:
        try:
            data = data.decode(encoding).removeprefix("\ufeff").encode()
        except LookupError:
            raise DataError(f"encoding={encoding!r} is unknown. {_REMEDY}") from None
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(f"{file}: line {line} is not valid {encoding}. {_REMEDY}") from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Fixed-width exports pad with NUL, and DOS programs close a file with Ctrl-Z.
    return data.replace(b"\0", b"").removesuffix(b"\x1a"), guess


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark: digits and separators leave every other byte zero.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _code_page(data: bytes, file: str, names: Sequence[str]) -> str:
    import charset_normalizer

    lines = data.splitlines()
    sample = b"\n".join([line for line in lines if not line.isascii()][:200])
    # Accents come one or two at a time, too few for statistics. Other scripts come in runs.
    pages = [] if re.search(rb"[\x80-\xff]{3}", sample) else ["cp1252"]
    pages += [match.encoding for match in charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)]
    pages += _CODE_PAGES
    words = [unicodedata.normalize("NFC", name).strip().casefold() for name in names if not name.isascii()]
    pages.sort(key=lambda page: -sum(word in sample.decode(page, "replace").casefold() for word in words))
    for page in pages:
        if _decodes(data, page):
            return page
    raise DataError(f"{file} is not in UTF-8, UTF-16 or a Windows code page. {_REMEDY}")
