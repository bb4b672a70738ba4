"""The one place where users' text files are decoded, however they were saved."""

import codecs
import io
import re
import tomllib
from pathlib import Path
from typing import Any, BinaryIO

from .errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
UNDECODED = "\ufffd"  # stands for bytes that could not be decoded


def encoding_of(head: bytes, otherwise: str = "utf-8") -> str:
    """The encoding that a byte-order mark gives. UTF-16 without one shows in the zero bytes of its ASCII."""
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    for zeros, others, name in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return name
    return otherwise


def text_stream(raw: BinaryIO, head: bytes, encoding: str = "utf-8") -> io.TextIOWrapper:
    """Decode a stream that starts with `head`. Any line ending is a newline, and bad bytes become UNDECODED."""
    return io.TextIOWrapper(raw, encoding_of(head, encoding), errors="replace")


def read_text(path: Path) -> str:
    raw = path.read_bytes()
    return text_stream(io.BytesIO(raw), raw[:4096]).read()


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path).rstrip("\x1a").replace("\xa0", " ")
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        raise InputError(f"{path}: not valid TOML: {error}{_hint(line)}") from None
    if UNDECODED in repr(data):
        raise InputError(f"{path}: it is in a legacy code page, which cannot be told for certain; save it as UTF-8")
    return data


def _hint(line: str) -> str:
    """Advice on a line that is not valid TOML. The line itself is not shown: it may hold a password."""
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "; write numbers with a decimal point, not a comma"
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return "; use straight quotes, not curly ones"
    if "\\" in line:
        return "; put a path with backslashes in single quotes"
    return "; a title or comment must start with #" if line.strip() and not re.search(r"[=\[]", line) else ""
