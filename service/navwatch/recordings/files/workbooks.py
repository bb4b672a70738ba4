"""A workbook (xlsx, xlsb, xls or ods), taken as an archive with a CSV file for each sheet."""

import codecs
import csv
import datetime
import io
import mmap
import zipfile
from pathlib import Path
from typing import Any

import python_calamine

from . import packing

OLD_OFFICE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"  # begins xls files and locked workbooks, and much else


def is_workbook(path: Path, head: bytes) -> bool:
    if head.startswith(OLD_OFFICE):
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return any(data.find(name.encode("utf-16-le")) >= 0 for name in ("Workbook", "EncryptedPackage"))
    if not packing.is_zip(head):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            excel = bool({"xl/workbook.xml", "xl/workbook.bin"} & set(archive.namelist()))
    except packing.DAMAGE:
        excel = head[30:].startswith((b"[Content_Types].xml", b"_rels/", b"docProps/", b"xl/"))
    return excel or head[30:].startswith(b"mimetypeapplication/vnd.oasis.opendocument.spreadsheet")


def unpacked_size(path: Path) -> int:
    if not zipfile.is_zipfile(path):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def sheets(path: Path) -> packing.Members:
    """The name and CSV text of each sheet that is not empty. A line's number is its row's."""
    try:
        with path.open("rb") as file, python_calamine.CalamineWorkbook.from_filelike(file) as book:
            for name in book.sheet_names:
                if rows := book.get_sheet_by_name(name).to_python(skip_empty_area=False):
                    yield name, _csv(rows)
    except python_calamine.CalamineError as error:
        raise packing.UnsupportedError(f"it is damaged, cut short or locked with a password ({error})") from None


def _csv(rows: list[list[Any]]) -> packing.Chunks:
    yield codecs.BOM_UTF8
    for start in range(0, len(rows), 1000):
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows[start : start + 1000])
        yield text.getvalue().encode(errors="replace")


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):  # With an exponent, 1.234 cannot be taken for thousands.
        return f"{value:.0f}" if value.is_integer() else f"{value:.16e}"
    return " ".join(str(value).splitlines())
