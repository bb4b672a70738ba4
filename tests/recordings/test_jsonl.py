import json

import pytest

from tests import streams
from tests.recordings.samples import SAVED
from tests.streams import cli_json, epochs, outcome, write_recording

STREAM = epochs(260, disturb=streams.noisy(200))


def as_strings(text):
    entries = map(json.loads, text.splitlines())
    return "".join(
        json.dumps({"tst": "x", "topic": e["topic"], "payload": json.dumps(e["payload"])}) + "\n" for e in entries
    )


RECORDINGS = SAVED | {
    "mosquitto_sub": lambda text: as_strings(text).encode(),
    "another prefix": lambda text: text.replace("navwatch/", "site/a/").encode(),
    "letter case": lambda text: text.replace('"topic"', '"Topic"').replace('"payload"', '"PAYLOAD"').encode(),
    "with results": lambda text: (text + '{"topic": "navwatch/n/alarm/model", "payload": {}}\n').encode(),
}


@pytest.mark.parametrize("way", RECORDINGS)
def test_a_recording_as_saved(tmp_path, way):
    clean = write_recording(tmp_path / "clean", STREAM)
    (tmp_path / "saved").write_bytes(RECORDINGS[way](clean.read_text()))
    assert outcome(cli_json("replay", tmp_path / "saved")) == outcome(cli_json("replay", clean))


def test_damaged_lines_are_reported_and_the_rest_is_read(tmp_path):
    lines = write_recording(tmp_path / "file", STREAM).read_text().splitlines()
    lines[50], lines[-1] = lines[50][:40], lines[-1][:40]
    (tmp_path / "file").write_text("\n".join(lines))
    result = cli_json("replay", tmp_path / "file")
    assert (result["nodes"]["n"]["epochs"], result["nodes"]["n"]["rejected"]) == (258, 1)
    assert "line 51" in result["problems"][0]
    assert "cut short" in result["warnings"][0]
