"""How far the sheets of a workbook reach, found before they are opened. A small file can fill the memory."""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from typing import IO
from xml.etree import ElementTree

from circjax.reading.contents import check_unpacked_size

MAX_CELLS = 100_000_000
_CHUNK, _OVERLAP = 1 << 22, 256
# The column and the row of each cell that is not empty.
_COLUMN = re.compile(rb' r="([A-Z]+)\d+"[^>/]*>')
_ROW = re.compile(rb' r="[A-Z]+(\d+)"[^>/]*>')


def oversized_sheets(data: bytes, file: str, wanted: str | None) -> dict[str, str]:
    """The far corner of each sheet that has too many cells, by title. With `wanted`, of that sheet alone."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_unpacked_size(sum(entry.file_size for entry in archive.infolist()), file)
        found = {}
        for title, part in _sheet_parts(archive).items():
            if wanted in (None, title):
                with archive.open(part) as stream:
                    letters, rows = _far_corner(stream)
                columns = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
                if columns * rows > MAX_CELLS:
                    found[title] = f"{letters.decode()}{rows}"
        return found


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's title, and the member of an xlsx archive that holds it."""
    listing = "xl/workbook.xml"
    links = "xl/_rels/workbook.xml.rels"
    members = set(archive.namelist())
    if not {listing, links} <= members:
        return {}
    targets = {link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(archive.read(links))}
    parts = {}
    for sheet in ElementTree.fromstring(archive.read(listing)).findall(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        parts[sheet.get("name", "")] = posixpath.normpath(posixpath.join("xl", targets.get(link, ""))).lstrip("/")
    return {title: part for title, part in parts.items() if part in members}


def _far_corner(stream: IO[bytes]) -> tuple[bytes, int]:
    """The last column's letters and the last row, from the cells themselves: the size that a sheet declares may lie."""
    letters = b""
    rows = 0
    text = b""
    while chunk := stream.read(_CHUNK):
        text = text[-_OVERLAP:] + chunk
        letters = max({letters, *_COLUMN.findall(text)}, key=lambda name: (len(name), name))
        rows = max([rows, *map(int, set(_ROW.findall(text)))])
    return letters, rows
