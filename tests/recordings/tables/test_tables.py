import re

import pytest

from navwatch.recordings.tables import cells
from tests import streams
from tests.recordings.samples import MAPPING, SAVED, table
from tests.shared_files import ROOT, shared
from tests.streams import cli, cli_json, epochs, outcome, raised


def test_the_example_mapping_reads_the_step_run():
    mapped = cli_json("replay", shared("injected/step.csv"), "--map", ROOT / "examples/table-map.toml")
    recording = cli_json("replay", shared("injected/step.jsonl"))
    assert [(a["subject"], a["t"]) for a in mapped["alarms"]] == [(a["subject"], a["t"]) for a in recording["alarms"]]


STREAM = epochs(260, disturb=streams.noisy(200))


@pytest.fixture
def replay_table(tmp_path):
    def run(data, mapping=MAPPING, parse=True):
        (tmp_path / "table").write_bytes(data if isinstance(data, bytes) else data.encode())
        (tmp_path / "map.toml").write_text(mapping)
        return (cli_json if parse else cli)("replay", tmp_path / "table", "--map", tmp_path / "map.toml")

    return run


TABLES = SAVED | {
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "decimal commas": lambda text: ("sep=;\n" + text.replace(",", ";").replace(".", ",")).encode(),
    "quoted decimal commas": lambda text: re.sub(
        r"[^,\n]+", lambda m: '"' + m[0].replace(".", ",") + '"', text
    ).encode(),
    "letter case": lambda text: text.upper().encode(),
    "padded": lambda text: text.replace(",", " , ").encode(),
    "MATLAB": lambda text: ("% " + text.replace(",,,", ",NaN,NaN,").replace(",", "   ")).encode(),
    "units row": lambda text: text.replace("\n", "\ns,rad/s,rad/s,,,,m,m,\n", 1).encode(),
    "legacy remark": lambda text: text.replace("ok", '"5 °C,\nfoggy"').encode("cp1252"),
    "empty cells below": lambda text: (text + ",,,,,,,,\n").encode(),
}


def test_a_table_gives_what_the_same_epochs_give(replay_table):
    result = replay_table(table(STREAM))
    sensor = {"states": ["gx", "gy"], "dynamics": {"type": "random_walk", "q": 1e-4}}
    monitor = streams.Monitor(
        {"states": ["gx", "gy", "gz"], "rate": 1, "sensors": {"gyro1": sensor}, "sources": {"aid": {"channels": ["c"]}}}
    )
    for e in STREAM:
        aid = e["innovations"]["aid"]
        monitor.send(e | {"innovations": {"aid": {"d": aid["d"][2:], "S": [aid["S"][2][2]]}} if e["t"] % 7 else {}})
    assert [t["max_ratio"] for t in result["tests"]] == pytest.approx(
        [t["max_ratio"] for t in monitor.result()["tests"]]
    )
    scaled = replay_table(table(STREAM, 1000), MAPPING + "factor = 1e-3")
    assert raised(scaled)[0]["size"] == pytest.approx(raised(result)[0]["size"])


@pytest.mark.parametrize("way", TABLES)
def test_a_table_as_saved(replay_table, way):
    assert outcome(replay_table(TABLES[way](table(STREAM)))) == outcome(replay_table(table(STREAM)))


@pytest.mark.parametrize(
    ("data", "mapping", "words"),
    [
        (table(STREAM).replace("c_sd", "c_std"), MAPPING, "no column 'c_sd'; did you mean 'c_std'"),
        (table(STREAM).replace("remark", "gx"), MAPPING, "2 columns are called 'gx'"),
        (table(STREAM).partition("\n")[2], MAPPING, "no header row"),
        (table(STREAM), MAPPING.replace("sigma", "sigmas"), "did you mean 'sigma'"),
        (table(STREAM), MAPPING.replace('"p{x,y}"', '"px"'), "with 2 columns"),
        ("t;gx;gy;px;py;pxy;c;c_sd\n1;1,234;2;1;1;0;1;1\n", MAPPING, "set decimal"),
        (table(STREAM).replace(".", ","), MAPPING, "cells, and the header 9"),
    ],
    ids=range(7),
)
def test_what_is_ambiguous_or_wrong_is_named(replay_table, data, mapping, words):
    result = replay_table(data, mapping, parse=False)
    assert result.exit_code == 2
    assert words in result.stderr


def test_a_spreadsheet_error_is_not_taken_for_a_comment(replay_table):
    result = replay_table(table(STREAM).replace("\n5.0,", "\n# a remark\n#DIV/0!,"))
    assert (result["nodes"]["n"]["rejected"], "line 7: column 't'" in result["problems"][0]) == (1, True)


def test_cells():
    assert [cells.number("0,25", "."), cells.number("0.25", ",")] == [0.25, 0.25]
    assert [cells.number(cell, ".") for cell in ("1,234.5", "1 234", "\u22121D-3", "N/A")] == [
        1234.5,
        1234,
        -1e-3,
        None,
    ]
    assert [cells.number(cell, ",") for cell in ("1.234,5", "1,234", "1,5E-03")] == [1234.5, 1.234, 1.5e-3]
    for cell, decimal in (("1,234", "."), ("1.234", ","), ("1_0", "."), ("5%", ".")):
        with pytest.raises(ValueError, match="decimal"):
            cells.number(cell, decimal)
