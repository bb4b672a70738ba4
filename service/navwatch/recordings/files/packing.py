"""Compressed files and archives, as streams of bytes. Nothing here writes a file."""

import bz2
import functools
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

Chunks = Iterator[bytes]
Members = Iterator[tuple[str, Chunks]]  # each file's name and content

DAMAGE = (  # what reading raises at a cut or at damage, once it has given all that comes before
    EOFError,
    OSError,
    ValueError,
    NotImplementedError,
    zlib.error,
    lzma.LZMAError,
    zstd.ZstdError,
    zipfile.BadZipFile,
    tarfile.TarError,
)

_CHUNK_BYTES = 1 << 16
_COMPRESSIONS: dict[bytes, Callable[[Path], io.BufferedIOBase]] = {  # by a pattern of the first bytes
    rb"\x1f\x8b": gzip.GzipFile,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.BZ2File,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": zstd.ZstdFile,
}


class UnsupportedError(Exception):
    """A member of an archive is sound, and cannot be unpacked."""


def chunks(stream: io.BufferedIOBase) -> Chunks:
    # Unlike read, read1 never holds back good bytes because bad ones follow.
    return iter(functools.partial(stream.read1, _CHUNK_BYTES), b"")


def is_compressed(head: bytes) -> bool:
    return any(re.match(magic, head) for magic in _COMPRESSIONS)


def decompressed(path: Path, head: bytes) -> Chunks:
    opener = next(opener for magic, opener in _COMPRESSIONS.items() if re.match(magic, head))
    with opener(path) as stream:
        yield from chunks(stream)


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def is_archive(head: bytes) -> bool:
    return is_zip(head) or head[257:263] in (b"ustar\0", b"ustar ")


def members(path: Path, head: bytes) -> Members:
    """The name and content of each regular file. Each must be read before the next is asked for."""
    if not is_zip(head):
        return _tar(path)
    return _zip(path) if zipfile.is_zipfile(path) else _zip_without_index(path)


def _tar(path: Path) -> Members:
    with path.open("rb") as file, tarfile.open(fileobj=file, mode="r:") as archive:

        def content(member: tarfile.TarInfo) -> Chunks:
            """Reads a member directly, since tarfile's own reader drops the last bytes before a cut."""
            if member.issparse():
                raise UnsupportedError("it is stored as a sparse file; unpack it first")
            file.seek(member.offset_data)
            for done in range(0, member.size, _CHUNK_BYTES):
                if not (chunk := file.read(min(_CHUNK_BYTES, member.size - done))):
                    raise EOFError
                yield chunk

        yield from ((member.name, content(member)) for member in archive if member.isfile())
        file.seek(archive.offset)
        if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):  # tarfile takes a bad header for the end.
            raise EOFError


def _zip(path: Path) -> Members:
    with zipfile.ZipFile(path) as archive:

        def content(member: zipfile.ZipInfo) -> Chunks:
            if member.flag_bits & 1:
                raise UnsupportedError("it is locked with a password; unpack it first")
            try:
                stream = archive.open(member)
            except NotImplementedError:
                raise UnsupportedError("its compression method is not supported; unpack it first") from None
            assert isinstance(stream, zipfile.ZipExtFile)
            with stream:
                yield from chunks(stream)

        yield from ((member.filename, content(member)) for member in archive.infolist() if not member.is_dir())


def _zip_without_index(path: Path) -> Members:
    """Reads a zip from its start. The index is at the end, so one that was cut short has none."""
    from stream_unzip import stream_unzip  # It loads a cryptography library, which a whole archive can do without.

    with path.open("rb") as file:
        for name, _, content in stream_unzip(chunks(file)):
            yield name.decode(errors="replace"), iter(content)
