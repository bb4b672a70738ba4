"""From what a user names (files, folders, archives and pipes) to the runs in them."""

import dataclasses
import io
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import cast

from navwatch.recordings.reading import STANDARD_INPUT, Reading
from navwatch.recordings.tables import joining

from . import unpacking

_LOG_SUFFIXES = {".ulg", ".bin", ".jsonl", ".ndjson"}  # reported if unreadable, while other files are passed over
_TABLE_SUFFIXES = {".csv", ".tsv"}
_NOTE_SUFFIXES = {".toml", ".md"}  # these may name a table's columns without being one


@dataclasses.dataclass
class Gatherer:
    scratch: Path  # the folder for temporary copies
    is_log: Callable[[bytes], bool]  # whether a head is that of a recording or a flight log

    def runs(self, given: list[Reading]) -> list[Reading]:
        """The runs in these. Tables are joined among the files named, or within one folder, archive or workbook."""
        files = [(file, reading) for reading in given for file in self._chosen(reading, list(self._files(reading)))]
        places: dict[PurePath | None, list[Reading]] = defaultdict(list)
        for file, reading in files:
            if file.mapping and not (file.refusal or self._holds_log(file)):
                places[None if file.name == reading.name else PurePath(file.name).parent].append(file)
        runs = {id(file): file for file, _ in files}
        for tables in places.values():
            for parts in joining.groups(tables):
                runs[id(parts[0])] = joining.as_one(parts)
                for part in parts[1:]:
                    del runs[id(part)]
        return list(runs.values())

    def only_run(self, given: Reading) -> Reading:
        """The one run in it, as a plain file. Raises InputError if there are more."""
        run, *others = self.runs([given])
        if others:
            raise given.refuse(f"it holds {len(others) + 1} runs, such as {run.name}; give one of them")
        return run if run.refusal or not unpacking.is_packed(run.head) else unpacking.unpack(run, self.scratch)[0]

    def _files(self, reading: Reading) -> Iterator[Reading]:
        """The files in it. A compressed log stays so until it is read, so that a folder needs room for only one."""
        try:
            if reading.path == STANDARD_INPUT:
                reading = unpacking.spool(reading, cast(io.BufferedIOBase, sys.stdin.buffer), self.scratch)
            elif reading.path.is_dir():
                yield from self._folder(reading)
                return
            elif not reading.path.is_file():
                with reading.path.open("rb") as pipe:
                    reading = unpacking.spool(reading, pipe, self.scratch)
            if reading.refusal or not unpacking.is_packed(reading.head) or self._holds_log(reading):
                yield reading
            else:
                yield from unpacking.unpack(reading, self.scratch)
        except OSError as error:
            yield dataclasses.replace(reading, refusal=error.strerror or str(error))

    def _folder(self, folder: Reading) -> Iterator[Reading]:
        """The files below a folder. Links to folders are not followed, since they may lead round in a circle."""
        for path in sorted(folder.path.iterdir()):
            if not unpacking.is_hidden(path.name) and (
                os.path.isfile(path) or (path.is_dir() and not path.is_symlink())
            ):
                yield from self._files(dataclasses.replace(folder, path=path, name=str(path)))

    def _holds_log(self, reading: Reading) -> bool:
        head = unpacking.peek(reading)
        return not unpacking.is_packed(head) and self.is_log(head)

    def _chosen(self, given: Reading, files: list[Reading]) -> list[Reading]:
        """Those of the files that are runs, or else one refusal."""
        if len(files) == 1 and not given.path.is_dir():
            return files
        if chosen := [file for file in files if self._is_run(file)]:
            for file in files:
                if (why := _why_missed(file)) and not any(file is one for one in chosen):
                    given.warn(f"{file.name} was not read: {why}")
            return chosen
        tables = "and no table with the mapping's columns" if given.mapping else "and a table needs --map FILE"
        return [dataclasses.replace(given, refusal=f"it holds no recording or flight log, {tables}")]

    def _is_run(self, file: Reading) -> bool:
        if file.refusal or _suffixes(file) & _LOG_SUFFIXES or self._holds_log(file):
            return True
        return bool(file.mapping and not _suffixes(file) & _NOTE_SUFFIXES and joining.columns_in(file))


def _why_missed(file: Reading) -> str:
    """Why a file was passed over, if the user may well have meant it. Otherwise empty."""
    if _suffixes(file) & {".log", ".tlog"}:
        return "it is in no format that navwatch knows"
    if file.mapping:
        return "it has none of the mapping's columns" if _suffixes(file) & _TABLE_SUFFIXES else ""
    return "a table needs --map" if file.is_sheet or _suffixes(file) & _TABLE_SUFFIXES else ""


def _suffixes(file: Reading) -> set[str]:
    return set(PurePath(file.name.lower()).suffixes)
