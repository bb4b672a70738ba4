import bz2
import gzip
import io
import lzma
import tarfile
import tempfile
import zipfile

import pytest

from navwatch import recordings
from navwatch.errors import InputError
from navwatch.recordings import jsonl
from navwatch.recordings.files import unpacking
from navwatch.recordings.files.packing import zstd
from navwatch.recordings.reading import Message, Reading
from tests.streams import MODEL, epochs

MESSAGES = [Message("n", "model", MODEL), *(Message("n", "epoch", epoch) for epoch in epochs(600))]
LOG = b"".join(map(jsonl.line, MESSAGES))


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


PACKED = {
    "gzip": gzip.compress,
    "gzip in two parts": lambda log: gzip.compress(log[:999]) + gzip.compress(log[999:]),
    "xz": lambda log: lzma.compress(log, preset=0),
    "bzip2": lambda log: bz2.compress(log, 1),
    "zstd": zstd.compress,
    "zip": lambda log: zipped({"notes.txt": b"calm sea", "__MACOSX/._a.jsonl": b"\0\5", "a.jsonl": log}),
    "stored zip": lambda log: zipped({"a": log}, zipfile.ZIP_STORED),
    "tar": lambda log: tarred({"./day/a": log}),
    "tar.gz": lambda log: gzip.compress(tarred({"index.json": b"{}", "a": log})),
    "gzip in zip": lambda log: zipped({"a.gz": gzip.compress(log)}),
}


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Gives the messages and the warnings, and sees that no temporary file is left."""
    (scratch := tmp_path / "a/scratch").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.chdir(tmp_path)

    def run(data):
        (tmp_path / "given").write_bytes(data)
        warnings = []
        return list(recordings.read(Reading(tmp_path / "given", warn=warnings.append, name="given"))), warnings

    yield run
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["given"]


@pytest.mark.parametrize("way", PACKED)
def test_a_packed_log_gives_its_messages(read, way):
    assert read(PACKED[way](LOG)) == (read(LOG)[0], [])


@pytest.mark.parametrize("way", PACKED)
def test_a_cut_gives_what_precedes_it(read, way):
    data = PACKED[way](LOG)
    messages, warnings = read(data[: len(data) * 4 // 5])
    assert 200 < len(messages) < 520
    assert messages == read(LOG)[0][: len(messages)]
    assert warnings[0] == "given is cut short or damaged; what comes before that was read"


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_a_name_in_an_archive_is_not_a_place_to_write(read, pack, tmp_path):
    for name in ("../../../out.jsonl", str(tmp_path / "out.jsonl")):
        assert len(read(pack({name: LOG}))[0]) == 601


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (lambda: gzip.compress(b"[1]"), "^given: no messages"),
        (lambda: zipped({"day/a.ulg": b""}), "^given/day/a.ulg: the file is empty"),
        (lambda: zipped({"a": LOG, "b": LOG}), "^given: it holds 2 runs"),
        (lambda: zipped({}), "^given: it holds no recording"),
        (lambda: zipped({"a": LOG})[:20], "^given: it is cut short or damaged before"),
        (lambda: zipped({"a": LOG}).replace(b"PK\1\2\x14\3\x14", b"PK\1\2\x14\3\xff"), "or damaged before"),
        (lambda: bz2.compress(bytes(3 << 20)), "^given: it unpacks to more than 2 MiB"),
        (lambda: zipped(dict.fromkeys("abc", bz2.compress(bytes(1 << 20)))), "^given: it unpacks to more than 2 MiB"),
        (lambda: zipped(dict.fromkeys("abcdefghijk", b"")), "more than 10 files"),
        (lambda: zipped({"a": zipped({"b": zipped({"c": zipped({"d": zipped({"e": LOG})})})})}), "4 layers"),
    ],
)
def test_a_refusal_names_the_users_file(read, monkeypatch, data, words):
    monkeypatch.setattr(unpacking, "ALWAYS_ALLOWED_BYTES", 2 << 20)
    monkeypatch.setattr(unpacking, "MAX_FILES", 10)
    with pytest.raises(InputError, match=words):
        read(data())
