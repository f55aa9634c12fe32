"""A file that was packed as gz, bz2, xz or zip, unpacked within a size limit."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from circjax.errors import DataError

SMALLER = "Split it, or keep only the columns that you need."

_CHUNK = 1 << 20
# Up to this size an archive is unpacked in one pass. A larger one is measured first, without keeping anything.
_KEPT_ON_TRUST = 64 << 20
# The strongest preset of xz needs 65 MiB.
_XZ_MEMORY = 128 << 20
_WORKBOOK_PARTS = ("[Content_Types].xml", "xl/", "mimetype")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


def unpacked(data: bytes, file: str, limit: int) -> bytes:
    """The one file that an archive holds, by its content and not its name. Anything else is returned as it is."""
    try:
        opener = _opener(data, file, limit)
        content = data if opener is None else _read_within(opener, file, limit)
    except _DAMAGE as error:
        raise DataError(
            f"{file} is neither text nor a workbook, and cannot be unpacked ({error}). Copy or pack it again."
        ) from None
    if content[257:263] in (b"ustar\0", b"ustar "):
        raise DataError(f"{file} is a tar archive. Unpack it, and name the file to read.")
    return content


def too_large(file: str, limit: int) -> DataError:
    return DataError(f"{file} unpacks to more than the limit of {limit / 1e9:g} GB. {SMALLER}")


def _opener(data: bytes, file: str, limit: int) -> Callable[[], Any] | None:
    """A function that opens the packed content as a stream, or None if the data are no archive."""
    if data.startswith(b"\x1f\x8b"):
        return lambda: gzip.open(io.BytesIO(data))
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", data):
        return lambda: bz2.open(io.BytesIO(data))
    if data.startswith(b"\xfd7zXZ\0"):
        lzma.LZMADecompressor(memlimit=_XZ_MEMORY).decompress(data[:_CHUNK], 1)  # raises if it would need more
        return lambda: lzma.open(io.BytesIO(data))
    if not (data.startswith((b"PK\x03\x04", b"PK\x05\x06")) and zipfile.is_zipfile(io.BytesIO(data))):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    if any(name.startswith(_WORKBOOK_PARTS) for name in archive.namelist()):
        return None
    member = _only_member(archive, file)
    if member.file_size > limit:
        raise too_large(file, limit)
    return lambda: archive.open(member)


def _only_member(archive: zipfile.ZipFile, file: str) -> zipfile.ZipInfo:
    # A Mac adds hidden files of its own to every archive.
    members = [
        entry for entry in archive.infolist() if not (entry.is_dir() or posixpath.basename(entry.filename)[:1] == ".")
    ]
    if not members:
        raise DataError(f"{file} is an archive with no file in it. Check the export.")
    if len(members) > 1:
        listed = ", ".join(repr(entry.filename) for entry in members[:5]) + ", ..." * (len(members) > 5)
        raise DataError(f"{file} holds {len(members)} files ({listed}). Unpack it, and name the one to read.")
    (member,) = members
    if member.flag_bits & 1:
        raise DataError(f"{file} needs a password. Unpack it first.")
    # With other methods, zipfile puts no bound on what one read unpacks.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise DataError(f"{file} is packed by a method other than deflate. Unpack it first.")
    return member


def _read_within(opener: Callable[[], Any], file: str, limit: int) -> bytes:
    kept, size = [], 0
    with opener() as stream:
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            if size > limit:
                raise too_large(file, limit)
            if size <= _KEPT_ON_TRUST:
                kept.append(chunk)
    if size <= _KEPT_ON_TRUST:
        return b"".join(kept)
    with opener() as stream:
        return stream.read(size)
