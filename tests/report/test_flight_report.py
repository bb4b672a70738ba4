"""What a report says and holds, read from the file as a browser without JavaScript would."""

import dataclasses
import html
import json
import math
import re
from urllib.parse import unquote

import numpy as np
import pytest

from navwatch import recordings
from navwatch.monitor.checks import SOURCE_TESTS
from navwatch.recordings import jsonl
from navwatch.recordings.reading import Mark, Message
from navwatch.report.flight import plots
from navwatch.report.flight.times import duration
from navwatch_protocol.codec import encode_batch
from tests import streams
from tests.shared_files import shared
from tests.streams import BOAT, boat, cli, cli_json, epochs, step, write_recording

QUIET, DRIFT = epochs(150), step(300, 0.005)
MARKS = [
    Mark(5, "mode", "Hold"),
    Mark(100, "takeoff"),
    Mark(120, "mode", "Mission"),
    Mark(330, "warning", "Compass variance"),
    Mark(380, "landing"),
]


def text(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


@dataclasses.dataclass
class Report:
    code: int
    source: str

    @property
    def headline(self):
        return text(re.search("<h1>(.*?)</h1>", self.source)[1])

    @property
    def rows(self):
        first = self.source.partition("</dl>")[0]
        return {label: text(said) for label, said in re.findall(r"<dt>(.*?)</dt>(.*?)</dd>", first, re.DOTALL)}

    @property
    def data(self):
        return json.loads(re.search('<script id="data"[^>]*>(.*?)</script>', self.source)[1])

    def plots(self, kind):
        return [plot for plot in self.data["plots"] if plot["kind"] == kind]


def report(path, *options):
    out = path.with_name("report.html")
    return Report(cli("replay", path, "--report", out, *options).exit_code, out.read_text())


def with_marks(monkeypatch, marks):
    read = recordings.read

    def marking(reading):
        for mark in marks:
            reading.mark(mark)
        return read(reading)

    monkeypatch.setattr(recordings, "read", marking)


def test_a_drift_is_named_sized_and_timed_in_the_flights_terms(tmp_path, monkeypatch):
    with_marks(monkeypatch, MARKS)
    model = BOAT | {"devices": {"gyro": "G7"}}
    stream = streams.witnessed(boat(400, gyro=DRIFT), "gyro", difference=lambda t: [DRIFT(t) + 1e-5 * math.sin(t)])
    made = report(write_recording(tmp_path / "run", stream, model))
    assert (made.code, made.headline) == (1, "The gyro is drifting")
    assert "replace the gyro (device G7)" in made.rows["What to do"]
    size = re.search(r"a step of about (\S+) °/s", made.source)[1]
    assert float(size) == pytest.approx(math.degrees(0.005), rel=0.3)
    began, minutes, seconds = re.match(
        r"About t = (\d+) s, (\d+) min (\d+) s after take-off, in Mission mode", made.rows["Since"]
    ).groups()
    assert (abs(int(began) - 300) < 5, 60 * int(minutes) + int(seconds)) == (True, int(began) - 100)
    assert "after that alarm: “Compass variance”" in made.rows["Evidence"]
    timeline = made.data["timeline"]
    assert [(bar["start"], bar["end"], bar["text"]) for bar in timeline["modes"]] == [
        (5, 120, "Hold"),
        (120, 400, "Mission"),
    ]
    assert [(bar["start"], bar["end"]) for bar in timeline["rows"][1]["bars"]] == [(100, 380)]
    assert made.data["plots"][0]["kind"] == "estimate"


def test_a_bad_aid_is_named_and_the_gyro_that_it_dragged_is_cleared(tmp_path):
    made = report(write_recording(tmp_path / "run", boat(400, compass=step(300, 0.3)), BOAT))
    assert made.headline == "The compass is at fault"
    assert re.fullmatch(r"Replace the compass, .* Do not replace the gyro\.", made.rows["What to do"])
    assert made.rows["Cleared"].startswith("The gyro: sound")
    assert made.data["plots"][0]["kind"] == "innovation"


def test_an_aid_whose_fault_has_passed_is_to_be_checked_first(tmp_path):
    made = report(write_recording(tmp_path / "run", boat(700, compass=step(300, 0.3, end=320)), BOAT))
    assert (made.rows["What to do"].startswith("Check the compass"), "closed at" in made.rows["Since"]) == (True, True)


def test_with_no_culprit_nothing_is_to_be_replaced(tmp_path):
    made = report(write_recording(tmp_path / "run", boat(400, gyro=DRIFT), BOAT))
    assert (made.code, made.headline) == (1, "Cannot tell which part is at fault")
    assert "Replace" not in made.rows["What to do"]


def without_aid(start, end):
    return [epoch | {"innovations": {}} if start <= epoch["t"] < end else epoch for epoch in QUIET]


ADVISORY = {"tests": dict.fromkeys(SOURCE_TESTS, "advisory"), "channels": ["h"], "limit": 1.0}


@pytest.mark.parametrize(
    ("stream", "model", "headline", "untested"),
    [
        (QUIET, {}, "No alarm", "Any part other than gyro1, gyro2 and aid."),
        (QUIET, {"spare": {"channels": ["s"]}}, "No alarm in what was tested", "spare: never tested"),
        (without_aid(60, 999), {}, "aid stopped giving data", "aid: tested only in part; lost at t = 59 s"),
        (without_aid(60, 100), {}, "No alarm in what was tested", "Tests paused: aid for 41 s (from t = 59 s)"),
        (QUIET[:50] + QUIET[90:], {}, "No alarm in what was tested", "the longest is 41 s, from t = 50 s"),
    ],
    ids=["whole", "never", "lost", "paused", "silent"],
)
def test_no_alarm_is_said_only_of_what_was_tested(tmp_path, stream, model, headline, untested):
    made = report(write_recording(tmp_path / "run", stream, streams.model(**model)))
    assert (made.code, made.headline) == (0, headline)
    assert untested in made.rows["Not tested"]


def test_advisory_tests_alone_clear_nothing(tmp_path):
    stream = [{"t": t, "innovations": {"baro": {"d": [5.0 + t / 100], "S": [1.0]}}} for t in range(50)]
    made = report(write_recording(tmp_path / "run", stream, {"rate": 1, "sources": {"baro": ADVISORY}}))
    assert (made.headline, "No alarm" in made.source) == ("No test that can alarm was run", False)


def test_bad_data_is_an_alarm_of_its_own(tmp_path):
    made = report(write_recording(tmp_path / "run", QUIET[:100] + [e | {"x": [math.inf] * 3} for e in QUIET[100:]]))
    assert (made.code, made.headline) == (1, "Bad data from n")


@pytest.mark.parametrize(
    ("content", "why"),
    [(b"", "The file is empty."), (jsonl.line(Message("n", "epoch", {"t": 1})), "since it has no model")],
)
def test_a_log_that_could_not_be_tested_says_why(tmp_path, content, why):
    (tmp_path / "run").write_bytes(content)
    made = report(tmp_path / "run")
    assert (made.code, made.headline, "No alarm" in made.source) == (2, "This log could not be tested", False)
    assert why in text(made.source)


def test_the_plots_hold_what_was_sent_even_within_batches(tmp_path):
    stream = streams.witnessed(boat(300), "gyro", difference=lambda t: [t * 1e-5])
    stream = [epoch | {"reset": epoch["t"] == 222} for epoch in stream if not 100 < epoch["t"] < 120]
    batches = [Message("n", "epoch", encode_batch(stream[k : k + 50])) for k in range(0, 300, 50)]
    (tmp_path / "run").write_bytes(b"".join(map(jsonl.line, [Message("n", "model", BOAT), *batches])))
    made, t = report(tmp_path / "run"), np.array([epoch["t"] for epoch in stream])

    def column(kind, name, line=0):
        stretches = made.plots(kind)[0]["lines"][line]["stretches"]
        assert [stretch["t"] for stretch in stretches] == [list(t[:100]), list(t[100:])]
        return pytest.approx([value for stretch in stretches for value in stretch[name]], rel=1e-4)

    sent = [epoch["innovations"]["compass"] for epoch in stream]
    assert column("innovation", "y") == [one["d"][0] for one in sent]
    assert column("innovation", "high") == [3 * math.sqrt(one["S"][0]) for one in sent]
    assert column("estimate", "y") == [math.degrees(epoch["x"][1]) for epoch in stream]
    assert column("difference", "y") == list(np.degrees(t * 1e-5))
    assert [made.plots(kind)[0]["unit"] for kind in ("innovation", "estimate", "difference")] == ["rad", "°/s", "°/s"]
    assert [line["t"] for line in made.data["timeline"]["lines"] if line["kind"] == "reset"] == [222]
    result = cli_json("replay", tmp_path / "run")
    assert cli_json("replay", tmp_path / "run", "--report", tmp_path / "again") == result
    for line in made.plots("ratio")[0]["lines"]:
        tests = [test for test in result["tests"] if (test["subject"], test["role"]) == (line["label"], "alarm")]
        highest = max(value for stretch in line["stretches"] for value in stretch["y"])
        assert highest == pytest.approx(max(test["max_ratio"] for test in tests), rel=1e-4)


def test_a_fleets_report_is_bounded_and_leads_with_the_node_at_fault(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "MAX_PLOTS", 10)
    monkeypatch.setattr(plots, "MAX_POINTS", 1000)
    values = np.random.default_rng(0).uniform(-0.5, 0.5, 400)
    runs = {f"v{k}": streams.heights(values + 3 * (k == 17) * (np.arange(400) > 300), S=0.08) for k in range(20)}
    runs["v3"] = [epoch | {"t": epoch["t"] + 1.7e9} for epoch in runs["v3"]]
    parts = [write_recording(tmp_path / "run", run, streams.LIMITED, name).read_bytes() for name, run in runs.items()]
    (tmp_path / "run").write_bytes(b"".join(parts))
    made = report(tmp_path / "run")
    drawn = made.data["plots"]
    assert (made.headline, drawn[0]["nodes"], len(drawn)) == ("v17: The barometer is at fault", ["v17"], 10)
    assert sum(len(stretch["t"]) for plot in drawn for line in plot["lines"] for stretch in line["stretches"]) <= 1000
    assert (made.data["whole"], "31 plots and 0 nodes are left out" in made.source) == ([1, 400], True)


def test_a_table_with_dates_is_told_in_utc(tmp_path):
    rows = [f"2024-03-01T12:{k // 60:02}:{k % 60:02},{math.sin(k) + 9 * (k >= 90):.4f}" for k in range(120)]
    (tmp_path / "run").write_text("\n".join(["t,d", *rows]))
    (tmp_path / "map").write_text('[sources.depth]\ninnovation = "d"\nsigma = 1.0\n')
    made = report(tmp_path / "run", "--map", tmp_path / "map")
    assert (made.headline, made.data["clock"]) == ("The sensor behind depth is at fault", "utc")
    assert re.match(r"About 2024-03-01 12:01:(2\d|30) UTC", made.rows["Since"])


def test_the_index_lists_the_worst_first_and_links_to_each_report(tmp_path):
    day = tmp_path / "day"
    (day / "deep").mkdir(parents=True)
    write_recording(day / "a <b>.jsonl", QUIET)
    write_recording(day / "b.jsonl", QUIET, streams.model(spare={"channels": ["s"]}))
    (day / "c.ulg").touch()
    write_recording(day / "d.jsonl", epochs(150, disturb=streams.noisy(100)))
    write_recording(day / "deep/d.jsonl", epochs(150, disturb=streams.noisy(100, factor=20)))
    for _ in range(2):  # The reports lie among the logs the second time, and are not taken for logs.
        assert cli("replay", day, "--report", day / "all #1.html").exit_code == 1
        index = (day / "all #1.html").read_text()
        links = re.findall(r'<a href="(.*?)">(.*?)</a>.*?<b>(.*?)</b>', index, re.DOTALL)
        names = [html.unescape(name).removeprefix(f"{day}/") for _, name, _ in links]
        assert names == ["deep/d.jsonl", "d.jsonl", "c.ulg", "b.jsonl", "a <b>.jsonl"]
    assert ("The file is empty." in index, "<b>.jsonl" in index) == (True, False)
    for link, _, headline in links:
        own = Report(0, (day / unquote(link)).read_text())
        assert (own.headline, 'href="../all%20%231.html"' in own.source) == (headline, True)


def test_a_report_that_cannot_be_written_costs_nothing_else(tmp_path):
    (tmp_path / "report").symlink_to(tmp_path / "no/report")
    result = cli("replay", write_recording(tmp_path / "run", QUIET), "--report", tmp_path / "report")
    assert (result.exit_code, result.stdout.splitlines()[0]) == (2, "No alarm.")
    assert "the report could not be written" in result.stderr


def test_a_real_flight_has_its_modes_and_its_take_off(tmp_path):
    (tmp_path / "log").symlink_to(shared("flights/px4-1.15-divergence.ulg"))
    assert re.search(r"after take-off, in .* mode", report(tmp_path / "log").rows["Since"])


def test_durations():
    spelt = [duration(seconds) for seconds in (0.44, 59.6, 120, 3599.8, 3700, 90_000)]
    assert spelt == ["0.4 s", "60 s", "2 min", "60 min", "1 h 2 min", "25 h"]


def test_a_long_run_keeps_its_detail_around_the_first_alarm(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "MAX_POINTS", 1400)
    made = report(write_recording(tmp_path / "run", boat(1500, compass=step(1000, 0.3)), BOAT))
    (kept,) = made.plots("innovation")[0]["lines"][0]["stretches"]
    assert (len(kept["t"]) < 300, set(range(995, 1010)) <= set(kept["t"])) == (True, True)
