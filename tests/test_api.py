"""navwatch.replay and navwatch.Monitor, as a filter's author uses them."""

import gzip
import inspect
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType

import numpy as np
import pytest

import navwatch
from navwatch_protocol import Alarm, Incident, Model, Publisher, Status, Untested
from tests import streams
from tests.servers import Client, wait_for
from tests.shared_files import ROOT, shared

FAULTY = streams.boat(900, compass=streams.step(500, 0.08, end=560))
X, P, PAIR = [0.0, 0.0], [1.0, 1.0], ([0.1], [[1.0]])


def fed(monitor, stream):
    return [event for epoch in stream for event in monitor.update(**epoch)]


def dumped(events):
    return [event.model_dump() for event in events]


def recorded(tmp_path, stream=FAULTY, model=streams.BOAT):
    return streams.write_recording(tmp_path / "run.jsonl", stream, model)


def test_the_monitor_replay_the_command_and_the_service_agree(service, port, tmp_path):
    with Client(port, "navwatch/+/alarm/+", "navwatch/+/incident") as client:
        with Publisher("n", streams.BOAT, f"mqtt://127.0.0.1:{port}") as publisher:
            for epoch in FAULTY:
                publisher.send(**epoch)
        events = fed(navwatch.Monitor(streams.BOAT, node="n"), FAULTY)
        wait_for(lambda: len(client.events()) >= len(events), what=client.events)
        service.wait_for_epochs(len(FAULTY))
    result, printed = navwatch.replay(recorded(tmp_path)), streams.cli_json("replay", recorded(tmp_path))
    assert {alarm.event for alarm in result.alarms} == {"raised", "cleared"}
    assert "compass" in {incident.culprit for incident in result.incidents}
    assert [event for event in events if isinstance(event, Alarm)] == result.alarms
    assert [event for event in events if isinstance(event, Incident)] == result.incidents
    assert (dumped(result.alarms), dumped(result.incidents)) == (printed["alarms"], printed["incidents"])
    assert list(map(timeless, client.events())) == list(map(timeless, dumped(events)))


def timeless(event):
    """Without what the service takes from its wall clock, from which it also numbers a new journal."""
    return {key: value for key, value in event.items() if key not in ("time", "seq", "id")}


def test_a_flight_log_gives_what_the_command_gives():
    path = shared("flights/px4-1.12-bad-compass.ulg")
    result, printed = navwatch.replay(path), streams.cli_json("replay", path)
    for key in ("alarms", "incidents", "untested"):
        assert dumped(getattr(result, key)) == printed[key]
    assert result.alarms
    assert result.warnings == printed["warnings"] + printed["problems"]


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    streams.write_recording(tmp_path / "harbour-trial.jsonl", streams.boat(600), streams.BOAT)
    checks = []
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL):
        exec(example, names := {})
        checks += [check for name, check in names.items() if name.startswith("test_")]
    (check,) = checks
    check()
    assert "gyro" in capsys.readouterr().out
    for stream in (FAULTY, streams.only(streams.boat(600), "innovations")):
        streams.write_recording(tmp_path / "harbour-trial.jsonl", stream, streams.BOAT)
        with pytest.raises(AssertionError):
            check()


def test_only_two_names_are_public_and_update_takes_what_send_does():
    assert navwatch.__all__ == ["Monitor", "replay"]
    assert set(navwatch.__all__) <= set(dir(navwatch))
    assert not hasattr(navwatch, "Fleet")
    assert {name for name in dir(navwatch.Monitor(streams.BOAT)) if name[0] != "_"} == {"update", "status", "warnings"}
    assert inspect.signature(navwatch.Monitor.update).parameters == inspect.signature(Publisher.send).parameters


@pytest.mark.parametrize(
    "model",
    [Model(**streams.BOAT), streams.BOAT | {"F": np.array(streams.BOAT["F"])}, MappingProxyType(streams.BOAT)],
)
def test_a_model_may_be_typed_or_hold_arrays(model):
    assert fed(navwatch.Monitor(model), FAULTY) == fed(navwatch.Monitor(streams.BOAT), FAULTY)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"model": "boat.json"}, TypeError, "model: expected a dict"),
        ({"model": {"states": {"a"}}}, TypeError, "model: .* set"),
        ({"model": {}}, ValueError, "model: .*nothing could be tested"),
        ({"model": streams.BOAT | {"sensor": {}}}, ValueError, "model: sensor: unknown key"),
        ({"model": {"sources": {"a": {"chanels": ["x"]}}}}, ValueError, r"model: sources\.a\.chanels: .*'channels'"),
        ({"model": streams.BOAT | {"rate": -1}}, ValueError, "model: rate"),
        ({"model": streams.model(aid={"tests": {"niss": "off"}})}, ValueError, "model: .*niss"),
        ({"config": {"limits": {"states": 1}}}, ValueError, r"model: .*limits\.states"),
        ({"node": "a/b"}, ValueError, "node: "),
        ({"node": 3}, TypeError, "node: "),
        ({"config": 3}, TypeError, "config: "),
        ({"config": "absent.toml"}, FileNotFoundError, "config: .*absent.toml"),
        ({"config": __file__}, ValueError, "config: .*not valid TOML"),
        ({"config": {"confirm": 3}}, TypeError, r"config\.confirm: "),
        ({"config": {"detection": {"confrim": 3}}}, ValueError, r"config: .*detection\.confrim"),
        ({"config": {"detection": {"confirm": 0}}}, ValueError, r"config: .*detection\.confirm"),
        ({"config": {"nodes": {"n": {"sources": {"compass": {"limt": 1}}}}}}, ValueError, "config: .*limt.*'limit'"),
    ],
)
def test_a_monitor_names_its_bad_argument(arguments, error, words):
    with pytest.raises(error, match=words) as caught:
        navwatch.Monitor(**{"model": streams.BOAT} | arguments)
    assert caught.type is error


BAD_EPOCHS = [
    ({"t": float("nan")}, ValueError, "t: "),
    ({"t": "12"}, TypeError, "t: "),
    ({"t": None}, TypeError, "t: "),
    ({"t": [1, [2]]}, TypeError, "t: "),
    ({"x": [1, 2, 3]}, ValueError, r"x: .*\(2,\).*\(3,\)"),
    ({"x": ["a", "b"]}, ValueError, "x: "),
    ({"x": {"heading": 1}}, TypeError, "x: "),
    ({"P": np.eye(3)}, ValueError, "P: "),
    ({"P": [[1, 0], [1]]}, ValueError, "P: "),
    ({"P": np.ones((2, 2, 2))}, ValueError, "P: "),
    ({"phi": [1, 0, 0, 1]}, ValueError, "phi: "),
    ({"B": [[1], [1]], "Q": np.eye(2)}, ValueError, "Q: "),
    ({"reset": "no"}, TypeError, "reset: "),
    ({"innovations": [PAIR]}, TypeError, "innovations: "),
    ({"innovations": {"compas": PAIR}}, ValueError, r"innovations\.compas: .*'compass'"),
    ({"innovations": {"compass": 0.1}}, TypeError, r"innovations\.compass: .*pair"),
    ({"innovations": {"compass": np.array([0.1, 1])}}, TypeError, r"innovations\.compass: .*pair"),
    ({"innovations": {"compass": (0.1, 1, 1)}}, ValueError, r"innovations\.compass: .*pair"),
    ({"innovations": {"compass": ([1, 2], 1)}}, ValueError, r"innovations\.compass\.d: "),
    ({"innovations": {"compass": (1, np.eye(2))}}, ValueError, r"innovations\.compass\.S: "),
    ({"innovations": {"compass": {"S": 1}}}, ValueError, r"innovations\.compass\.d: "),
    ({"innovations": {"compass": {"d": 1, "s": 1}}}, ValueError, r"innovations\.compass\.s: .*'S'"),
    ({"innovations": {"compass": {"d": 1, "S": 1, "H": [1]}}}, ValueError, r"innovations\.compass\.H: "),
    ({"witnesses": {"gyro": True}}, TypeError, r"witnesses\.gyro: "),
    ({"witnesses": {"giro": {"flagged": True}}}, ValueError, r"witnesses\.giro: .*'gyro'"),
    ({"witnesses": {"compass": {"difference": 1}}}, ValueError, r"witnesses\.compass: "),
    ({"witnesses": {"gyro": {"difference": [1, 2]}}}, ValueError, r"witnesses\.gyro\.difference: "),
]


def test_an_update_names_its_bad_argument_and_changes_nothing():
    monitor, twin = navwatch.Monitor(streams.BOAT), navwatch.Monitor(streams.BOAT)
    events = fed(monitor, FAULTY[:400])
    for changes, error, words in BAD_EPOCHS:
        with pytest.raises(error, match=f"^{words}") as caught:
            monitor.update(**FAULTY[400] | changes)
        assert caught.type is error
    assert events + fed(monitor, FAULTY[400:]) == fed(twin, FAULTY)
    assert (monitor.status(), monitor.warnings) == (twin.status(), [])


def test_the_shapes_that_the_service_takes_are_taken():
    monitor = navwatch.Monitor(streams.model(aid={"tests": {"component_t": "advisory"}}))
    for t, x, P, d, S, _ in streams.filtered(6, seed=0):
        spell = [np.asarray, np.diag, np.ravel][int(t) % 3]
        source = {"d": d.T, "S": spell(S), "R": spell(streams.R), "H": streams.H}
        monitor.update(np.float32(t), x.T, spell(P), {"aid": source}, phi=np.ones(3), Q=[1e-4], B=np.ones((3, 1)))
    assert (monitor.status().epochs, monitor.warnings) == (6, [])


def test_bad_data_is_no_bad_argument_and_is_never_silent():
    monitor = navwatch.Monitor(streams.BOAT)
    fed(monitor, FAULTY[:50])
    assert monitor.update(51, [np.nan] * 2, P) == []
    assert "not finite" in monitor.warnings[0]
    (alarm,) = [event for t in range(52, 500) for event in monitor.update(t, [np.nan] * 2, P)]
    assert (alarm.subject, alarm.event) == ("data", "raised")
    assert isinstance(status := monitor.status(), Status)
    assert (status.health, status.rejected, len(monitor.warnings)) == ("alarm", 449, 1)
    assert repr(monitor) == "<navwatch.Monitor filter: alarm, 499 epochs, 449 rejected>"
    monitor.update(498.5, X, P)
    assert len(monitor.warnings) == 2


def test_what_a_monitor_gives_is_the_callers_own():
    monitor, twin = navwatch.Monitor(streams.BOAT), navwatch.Monitor(streams.BOAT)
    for event in [*fed(monitor, FAULTY[:520]), *monitor.status().alarms]:
        event.active = False
    monitor.status().sensors["gyro"].states.clear()
    fed(twin, FAULTY[:520])
    assert monitor.status() == twin.status()


def test_monitors_in_two_threads_do_not_disturb_each_other():
    runs = [FAULTY, streams.boat(900, seed=1, gyro=streams.step(400, 1e-3))]

    def watch(stream):
        monitor = navwatch.Monitor(streams.BOAT)
        return fed(monitor, stream), monitor.status()

    alone, interval = list(map(watch, runs)), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(watch, runs)) == alone
    finally:
        sys.setswitchinterval(interval)


def test_settings_come_as_they_do_to_the_command(tmp_path, monkeypatch):
    def raised_at(config):
        first = fed(navwatch.Monitor(streams.BOAT, config=config, node="n"), FAULTY)[0]
        assert navwatch.replay(recorded(tmp_path), config=config).alarms[0] == first
        return first.t

    for confirm in (1, 2):
        (tmp_path / str(confirm)).write_text(f"[detection]\nconfirm = {confirm}")
    assert raised_at(None) == 503
    assert raised_at(str(tmp_path / "1")) == raised_at({"detection": {"confirm": 1}}) == 501
    assert raised_at([tmp_path / "1", tmp_path / "2"]) == 502
    monkeypatch.setenv("NAVWATCH_CONFIG", str(tmp_path / "2"))
    assert raised_at(None) == streams.cli_json("replay", recorded(tmp_path))["alarms"][0]["t"] == 502
    monkeypatch.setenv("NAVWATCH_DETECTION_CONFIRM", "1")
    assert (raised_at(tmp_path / "2"), raised_at({"detection": {"confirm": 3}})) == (501, 503)


def test_settings_in_a_mapping_can_name_a_node_with_a_dot():
    config = {"nodes": {"a.b": {"sources": {"compass": {"sigma_scale": 2}}}}}
    assert navwatch.Monitor(streams.BOAT, config=config, node="a.b").warnings == []
    (unused,) = navwatch.Monitor(streams.BOAT, config=config, node="a").warnings
    assert unused.startswith("the settings for a.b were not used")


def test_a_calibration_serves_the_monitor_of_its_node_and_another_says_that_it_does_not(tmp_path):
    streams.cli("calibrate", recorded(tmp_path, streams.boat(900)), "-o", fitted := tmp_path / "fitted.toml")
    own, other = (navwatch.Monitor(streams.BOAT, config=fitted, node=node) for node in "nm")
    assert own.status().sources["compass"].thresholds in ("given", "calibrated")
    assert own.warnings == []
    assert other.status().sources["compass"].thresholds == "exact"
    assert other.warnings == ["the settings for n were not used: this monitor's node is 'm'"]


def test_a_replay_reads_a_compressed_file_and_keeps_its_warnings_and_gaps(tmp_path):
    text = recorded(tmp_path, streams.only(FAULTY, "innovations")).read_bytes() + b"{broken\n"
    (tmp_path / "run.gz").write_bytes(gzip.compress(text))
    result = navwatch.replay(str(tmp_path / "run.gz"))
    assert result.untested == [
        Untested(node="n", subject="gyro", checks=0, reason="the epochs do not carry what it needs")
    ]
    assert result.integrity == []
    assert re.fullmatch(r"<navwatch replay: 1 alarms raised, 1 incidents, 1 untested, 1 warnings>", repr(result))


def test_a_replay_joins_a_table_that_is_split(tmp_path):
    (tmp_path / "map.toml").write_text('time = "t"\n[sources.aid]\ninnovation = "d"\nsigma = "s"\nlimit = 5\n')
    for name, value in (("d", lambda t: np.sin(t * t) + 9 * (t > 50)), ("s", lambda t: 1)):
        (tmp_path / f"{name}.csv").write_text(f"t,{name}\n" + "".join(f"{t},{value(t)}\n" for t in range(60)))
    parts, columns = [tmp_path / "d.csv", tmp_path / "s.csv"], tmp_path / "map.toml"
    result = navwatch.replay(parts, map=columns)
    assert dumped(result.alarms) == streams.cli_json("replay", *parts, "--map", columns)["alarms"] != []
    assert navwatch.replay(tmp_path, map=columns) == result


def test_a_replay_names_its_bad_argument_and_never_passes_for_quiet_untested(tmp_path):
    def refused(error, words, *arguments, **options):
        with pytest.raises(error, match=words) as caught:
            navwatch.replay(*arguments, **options)
        assert caught.type is error

    run = recorded(tmp_path)
    refused(FileNotFoundError, "path: .*absent", tmp_path / "absent")
    refused(TypeError, "path: ", None)
    refused(ValueError, "path: it holds 0 runs", [])
    refused(FileNotFoundError, "map: .*absent", run, map="absent")
    refused(TypeError, "map: ", run, map={})
    refused(ValueError, "map: .*not valid TOML", run, map=run)
    refused(ValueError, "path: .*give map=", __file__)
    advisory = dict.fromkeys({test["test"] for test in streams.cli_json("replay", run)["tests"]}, "advisory")
    refused(ValueError, "path: .*nothing could be tested", run, config={"detection": {"tests": advisory}})
    streams.write_recording(tmp_path / "other.jsonl", streams.only(FAULTY), streams.BOAT)
    refused(ValueError, "path: .*nothing could be tested", tmp_path / "other.jsonl")
    refused(ValueError, "path: it holds 2 runs", tmp_path)


HOST = """
import gc, json, logging, os, signal, sys, threading, warnings
import navwatch
assert not {"numpy", "numba", "pydantic", "navwatch.api"} & sys.modules.keys()
import numba, numpy as np, scipy.special, scipy.stats

def state():
    return (
        dict(os.environ), gc.isenabled(), gc.get_threshold(), gc.get_freeze_count(), threading.enumerate(),
        logging.root.level, logging.root.handlers[:], logging.getLogger("numba").level, warnings.filters[:],
        np.geterr(), np.get_printoptions(), list(map(signal.getsignal, signal.valid_signals())),
        {name: value for name, value in vars(numba.config).items() if name.isupper()},
    )

np.seterr(all="raise")
warnings.simplefilter("error")
disable, gc.disable = gc.disable, None  # Not even for a while.
before = state()
monitor = navwatch.Monitor(json.loads(sys.argv[2]))
monitor.update(0, [np.nan, 1e300], [1e-300, 1e300], {"compass": (np.inf, 0.5)})
monitor.status()
assert navwatch.replay(sys.argv[1]).incidents
gc.disable = disable
assert state() == before, [(old, new) for old, new in zip(before, state()) if old != new]
"""


@pytest.mark.parametrize("environment", [{}, {"NUMBA_DISABLE_JIT": "1"}])
def test_the_host_program_is_left_as_it_was_and_may_be_strict(tmp_path, environment):
    command = [sys.executable, "-c", HOST, recorded(tmp_path), json.dumps(streams.BOAT)]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")
