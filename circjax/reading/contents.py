"""What a file holds, by its content and not its name: unpacked within a size limit, and if it is text, as UTF-8."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import posixpath
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

import chardet
import filetype

from circjax.errors import DataError

MAX_BYTES = 1_000_000_000

_SMALLER = "Split it, or keep only the columns that you need."
_NAME_THE_ENCODING = 'Name its encoding, as in encoding="cp1252" (--encoding cp1252), or save it as UTF-8.'
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
# Windows's, but for Thai, which would claim a column of degree signs.
CODE_PAGES = (*(f"cp{page}" for page in (1250, 1251, 1252, 1253, 1254, 1255, 1256, 1257, 932, 949, 950)), "gb18030")
_UNPACKERS: dict[str, Callable[..., Any]] = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_WORKBOOK_PARTS = ("[Content_Types].xml", "xl/", "mimetype")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


def _packing(data: bytes) -> str | None:
    kind = filetype.archive_match(data)
    return kind and kind.extension


def unpacked(file: str) -> bytes:
    """The content of a file, or of the one file that it holds as an archive."""
    data = _read(file)
    packing = _packing(data)
    try:
        if packing in _UNPACKERS:
            data = _within_the_limit(_UNPACKERS[packing](io.BytesIO(data)), file)
        elif packing == "zip":
            data = _from_zip(data, file)
    except _DAMAGE as error:
        raise DataError(f"{file} cannot be unpacked ({error}). Copy or pack it again.") from None
    if _packing(data) == "tar":
        raise DataError(f"{file} is a tar archive. Unpack it, and name the file to read.")
    return data


def encoding_of(data: bytes, given: str | None) -> str | None:
    """None if the data are no text."""
    if _packing(data) == "zip":
        return None
    known = _UNICODE + CODE_PAGES
    return given or chardet.detect(data, max_bytes=MAX_BYTES, include_encodings=known, compat_names=False)["encoding"]


def as_utf8(data: bytes, encoding: str, file: str) -> bytes:
    """With Unix line ends."""
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding).read()
    except LookupError:
        raise DataError(f"encoding={encoding!r} is unknown. {_NAME_THE_ENCODING}") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(f"{file}: line {line} is not valid {encoding}. {_NAME_THE_ENCODING}") from None
    # Fixed-width exports pad with NUL, and DOS programs close a file with Ctrl-Z.
    return text.removeprefix("\ufeff").replace("\0", "").removesuffix("\x1a").encode()


def check_unpacked_size(size: int, file: str) -> None:
    if size > MAX_BYTES:
        raise DataError(f"{file} unpacks to more than the limit of {MAX_BYTES / 1e9:g} GB. {_SMALLER}")


def _read(file: str) -> bytes:
    try:
        with open(os.path.expanduser(file), "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            # A pipe has no size, so it is read up to the limit.
            data = b"" if size > MAX_BYTES else stream.read(size or MAX_BYTES + 1)
    except OSError as error:
        raise DataError(f"{file} cannot be opened: {error.strerror}. Check the path.") from None
    if max(size, len(data)) > MAX_BYTES:
        raise DataError(f"{file} is larger than the limit of {MAX_BYTES / 1e9:g} GB. {_SMALLER}")
    return data


def _within_the_limit(stream: IO[bytes], file: str) -> bytes:
    """Seeking measures the content without keeping any of it."""
    check_unpacked_size(stream.seek(MAX_BYTES + 1), file)
    stream.seek(0)
    return stream.read()


def _from_zip(data: bytes, file: str) -> bytes:
    """A workbook is a zip archive too, and stays as it is."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if any(name.startswith(_WORKBOOK_PARTS) for name in archive.namelist()):
        return data
    files = [entry for entry in archive.infolist() if not entry.is_dir()]
    # A Mac adds hidden files of its own to every archive.
    members = [entry for entry in files if not posixpath.basename(entry.filename).startswith(".")]
    if not members:
        raise DataError(f"{file} is an archive with no file in it. Check the export.")
    if len(members) > 1:
        listed = ", ".join(repr(entry.filename) for entry in members[:5])
        more = ", ..." if len(members) > 5 else ""
        raise DataError(f"{file} holds {len(members)} files ({listed}{more}). Unpack it, and name the one to read.")
    (member,) = members
    if member.flag_bits & 1:
        raise DataError(f"{file} needs a password. Unpack it first.")
    # With other methods, zipfile puts no bound on what one read unpacks.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise DataError(f"{file} is packed by a method other than deflate. Unpack it first.")
    check_unpacked_size(member.file_size, file)
    return archive.open(member).read(member.file_size)
