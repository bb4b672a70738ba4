import contextlib
import gzip
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading

import psutil
import pytest
from click.testing import CliRunner

from navwatch.cli import main, summary, workers
from navwatch.monitor.view import NodeView
from navwatch.studies import runs
from tests import streams
from tests.servers import wait_for
from tests.streams import cli, cli_json, epochs, raised, write_recording

STREAM = epochs(260, disturb=streams.noisy(200))


def test_exit_codes_summary_json_and_trace(tmp_path):
    quiet = cli("replay", write_recording(tmp_path / "quiet", STREAM[:150]), "--trace", tmp_path / "trace")
    assert (quiet.exit_code, "No alarm." in quiet.stdout) == (0, True)
    checks = list(map(json.loads, (tmp_path / "trace").read_text().splitlines()))
    assert list(checks[0]) == ["node", "t", "subject", "test", "statistic", "threshold"]
    assert len(checks) == sum(test["checks"] for test in cli_json("replay", tmp_path / "quiet")["tests"])
    faulty = cli("replay", write_recording(tmp_path / "faulty", STREAM))
    assert (faulty.exit_code, "RAISED  n/aid" in faulty.stdout) == (1, True)
    assert ("in alarm" in faulty.stdout, "in alarm" in quiet.stdout) == (True, False)
    assert cli("replay", tmp_path / "quiet", "--trace", tmp_path / "quiet").exit_code == 2
    assert cli_json("replay", tmp_path / "quiet")["nodes"]["n"]["epochs"] == 150


def lines(result):
    return list(map(json.loads, result.stdout.splitlines()))


@pytest.fixture
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day/deep").mkdir(parents=True)
    write_recording(tmp_path / "day/quiet", STREAM[:150])
    (tmp_path / "day/deep/faulty.gz").write_bytes(gzip.compress(write_recording(tmp_path / "x", STREAM).read_bytes()))
    (tmp_path / "day/lost.ulg").write_bytes(b"")
    (tmp_path / "day/notes.txt").write_text("A calm sea.")
    (tmp_path / "day/index.json").write_text('{"runs": 2}')
    (tmp_path / "day/again").symlink_to(tmp_path / "day")
    return tmp_path


def test_many_inputs_give_a_line_each(logs):
    result = cli("replay", "day", "absent", "--json", "--trace", "trace")
    faulty, lost, quiet, absent = lines(result)
    assert (faulty["file"], raised(faulty)[0]["subject"]) == ("day/deep/faulty.gz", "aid")
    assert quiet == cli_json("replay", "day/quiet") | {"file": "day/quiet"}
    assert lost == {"file": "day/lost.ulg", "error": "the file is empty"}
    assert absent == {"file": "absent", "error": "No such file or directory"}
    assert {json.loads(line)["file"] for line in (logs / "trace").open()} == {"day/quiet", "day/deep/faulty.gz"}
    assert cli("replay", "day").stdout.endswith("3 runs: 1 alarmed, 1 unusable, 1 quiet.\n")


@pytest.mark.parametrize(
    ("inputs", "code"), [("day/quiet day/quiet", 0), ("day/quiet absent", 2), ("absent day/deep", 1)]
)
def test_an_alarm_outranks_an_unusable_input(logs, inputs, code):
    assert cli("replay", *inputs.split()).exit_code == code


def test_an_archive_of_many_is_like_their_folder(logs):
    shutil.make_archive("day", "gztar", base_dir="day")
    packed, plain = (lines(cli("replay", name, "--json")) for name in ("day.tar.gz", "day"))
    assert packed == [line | {"file": f"day.tar.gz/{line['file']}"} for line in plain]


def test_outputs_among_many(logs):
    before = (logs / "day/quiet").read_bytes()
    assert "would be overwritten" in cli("replay", "day", "--trace", "day/quiet").stderr
    assert "would be overwritten" in cli("replay", "day", "--report", "day/quiet").stderr
    assert cli("replay", "day", "--report", "no/report").stderr == "navwatch: no/report: there is no folder no\n"
    assert (logs / "day/quiet").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "why"), [("run.csv", "a table needs --map"), ("1.log", "it is in no format that navwatch knows")]
)
def test_what_is_passed_over_and_may_have_been_meant_is_named(logs, name, why):
    (logs / "day/deep" / name).write_text("t,d\n1,2\n")
    assert cli("replay", "day/deep").stderr == f"navwatch: warning: day/deep/{name} was not read: {why}\n"


def test_standard_input_and_pipes(logs):
    data, expected = (logs / "day/deep/faulty.gz").read_bytes(), cli_json("replay", "x")
    assert lines(CliRunner().invoke(main, ["replay", "-", "--json"], input=data)) == [expected]
    assert (
        CliRunner().invoke(main, ["replay", "-"], input=b"").stderr == "navwatch: standard input: the file is empty\n"
    )
    os.mkfifo("pipe")
    threading.Thread(target=(logs / "pipe").write_bytes, args=[data], daemon=True).start()
    assert cli_json("replay", "pipe") == expected


def test_what_was_not_tested_comes_before_no_alarm(tmp_path):
    stream = [epoch if epoch["t"] < 60 else epoch | {"innovations": {}} for epoch in STREAM[:150]]
    path = write_recording(tmp_path / "run", stream, streams.model(spare={"channels": ["s"]}))
    never, partly, verdict, *_ = cli("replay", path).stdout.splitlines()
    assert (never.startswith("Never tested: n/spare: "), partly.startswith("Tested only in part: n/aid: ")) == (
        True,
        True,
    )
    assert verdict == "No alarm in what was tested: n/gyro1, n/gyro2, n/aid (in part)."
    assert {gap["subject"]: gap["checks"] for gap in cli_json("replay", path)["untested"]} == {"aid": 59, "spare": 0}


def test_a_lost_source_is_said_once_and_first(tmp_path, monkeypatch):
    status, note = NodeView.status, "aid was lost: it has not been fused since t = 60 s."
    monkeypatch.setattr(NodeView, "status", lambda node: status(node).model_copy(update={"notes": [note]}))
    text = cli("replay", write_recording(tmp_path / "run", STREAM[:150])).stdout
    assert (text.splitlines()[0], text.count(note)) == (f"Tested only in part: n/aid: {note}", 1)


def test_the_conclusions_lead(tmp_path, monkeypatch):
    monkeypatch.setattr(summary, "conclusions", lambda result: [result["incidents"][0]["vehicle"] + " is at fault."])
    text = cli("replay", write_recording(tmp_path / "run", STREAM)).stdout
    assert text.startswith("n is at fault.\nAlarms raised: ")


def test_a_run_without_one_check_is_unusable_even_with_a_data_alarm(tmp_path):
    stream = [{"t": t, "innovations": {"aid": {"d": [0.1], "S": [-1.0]}}} for t in range(100)]
    model = {"rate": 1, "sources": {"aid": {"channels": ["c"]}}}
    result = cli("replay", write_recording(tmp_path / "run", stream, model))
    assert (result.exit_code, result.stdout, "nothing could be tested" in result.stderr) == (2, "", True)


def test_the_conclusions_are_each_incidents_last_verdict():
    told = [
        ("a-1", 10.0, True, None, "Cannot tell."),
        ("b-1", 11.0, True, None, "Cannot tell."),
        ("a-1", 12.0, True, "gyro", "The gyro."),
        ("a-1", 13.0, False, "gyro", "It is over."),
        ("a-4", 14.0, True, "gyro", "The gyro."),
        ("a-4", 15.0, False, "log", "It was the log."),
    ]
    since = {"a-1": 10.0, "b-1": None, "a-4": 14.0}
    messages = [dict(zip(("id", "t", "active", "culprit", "message"), each, strict=True)) for each in told]
    incidents = [m | {"vehicle": m["id"][0], "since": since[m["id"]]} for m in messages]
    assert summary.conclusions({"incidents": incidents}) == [
        "Incident on a from t = 10.0 s, closed at t = 13.0 s. Verdict at t = 12.0 s: The gyro.",
        "Incident on b, still open. Verdict at t = 11.0 s: Cannot tell.",
        "Incident on a from t = 14.0 s, closed at t = 15.0 s. Verdict at t = 15.0 s: It was the log.",
    ]


def test_the_summary_gives_drifts_in_a_navigators_unit_and_json_in_the_models(tmp_path):
    path = write_recording(tmp_path / "run", streams.boat(200), streams.BOAT)
    (drift,) = cli_json("replay", path)["nodes"]["n"]["detectable_by_axis"]["gyro"]
    *_, size, unit = next(line for line in cli("replay", path).stdout.splitlines() if line.startswith(" gyro")).split()
    assert (float(size), unit) == (pytest.approx(drift * 57.3, rel=0.05), "°/s")


@pytest.mark.parametrize(("method", "jobs"), [("fork", 3), ("spawn", 1)])
def test_workers_give_what_one_run_after_another_gives(logs, monkeypatch, method, jobs):
    names = ["day/deep/faulty.gz", "day/lost.ulg", "day/quiet"]
    alone, checks = [], []
    for name in names:
        alone.append(cli("replay", name, "--trace", "trace"))
        checks += [{"file": name} | json.loads(line) for line in (logs / "trace").read_text().splitlines()]
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none=False: method)
    together = cli("replay", "day", "--trace", "trace", "--jobs", jobs, "--report", "all.html")
    expected = "".join(f"== {name}\n{one.stdout}\n" for name, one in zip(names, alone, strict=True))
    assert together.stdout == expected + "3 runs: 1 alarmed, 1 unusable, 1 quiet.\n"
    assert (together.exit_code, together.stderr) == (1, "".join(one.stderr for one in alone))
    assert list(map(json.loads, (logs / "trace").read_text().splitlines())) == checks
    assert len(list((logs / "all-reports").iterdir())) == 3


def test_every_core_works_at_once_and_the_order_is_kept(logs, monkeypatch):
    replay = runs.replay

    def backwards(task, progress):
        """Each run waits for the one after it."""
        number = int(task.run.name)
        wait_for(lambda: number == 3 or (logs / f"done-{number + 1}").exists())
        done = replay(task, progress)
        (logs / f"done-{number}").touch()
        return done

    for number in (1, 2, 3):
        write_recording(logs / str(number), STREAM[: 30 * number])
    monkeypatch.setattr(runs, "replay", backwards)
    monkeypatch.setattr(workers, "cores", lambda: 3)
    assert [line["nodes"]["n"]["epochs"] for line in lines(cli("replay", 1, 2, 3, "--json"))] == [30, 60, 90]


def test_a_worker_that_dies_costs_only_its_log(logs, monkeypatch):
    replay, parent = runs.replay, os.getpid()

    def fatal(task, progress):
        if task.run.name == "x" and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return replay(task, progress)

    monkeypatch.setattr(runs, "replay", fatal)
    result = cli("replay", "day/quiet", "x", "day/quiet", "--json", "--jobs", 1, "--report", "all.html")
    before, died, after = lines(result)
    assert (result.exit_code, before, before["nodes"]["n"]["epochs"]) == (2, after, 150)
    assert died["error"].startswith("the process that replayed it was ended by signal 9")
    assert "ended by signal 9" in (logs / "all-reports/2-x.html").read_text()


INTERRUPTED = """
import os, pathlib, signal, sys, tempfile, time
from navwatch.cli import main
from navwatch.monitor.epochs import advance
from navwatch.studies import runs

def run(*arguments):
    try:
        main(["replay", *arguments])
    except SystemExit as end:
        return end.code

def stuck(task, progress):
    tempfile.mkdtemp()
    pathlib.Path(f"worker-{os.getpid()}-{'cold' if advance._call == advance._first_call else 'warm'}").touch()
    time.sleep(250)

signal.signal(signal.SIGINT, signal.default_int_handler)
run("day/lost.ulg")
print([name for name in sys.modules if name.startswith(("bokeh", "jinja2", "navwatch.report", "navwatch.cli.workers"))])
runs.replay = stuck
sys.exit(run("day", "--jobs", "2"))
"""


def test_one_log_loads_no_worker_or_report_and_many_start_warm_and_end_on_ctrl_c(logs):
    (logs / "tmp").mkdir()
    options = {"env": os.environ | {"TMPDIR": str(logs / "tmp")}, "start_new_session": True, "text": True}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], stdout=-1, stderr=-1, **options) as process:
        try:
            wait_for(lambda: len(list(logs.glob("worker-*"))) == 2, 200)
            os.killpg(process.pid, signal.SIGINT)
            out, err = process.communicate(timeout=60)
            started = [path.name.split("-")[1:] for path in logs.glob("worker-*")]
            assert [(psutil.pid_exists(int(pid)), kernels) for pid, kernels in started] == [(False, "warm")] * 2
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert (process.returncode, out, err.splitlines()[1:]) == (1, "[]\n", ["", "Aborted!"])
    assert list((logs / "tmp").iterdir()) == []
