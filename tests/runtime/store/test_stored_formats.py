"""What each released format stored still opens whole. The fixtures are never made again; a new format adds a folder.

In the state directory, `ramp` is 1450 epochs into RAMP, short of its alarm, and `noisy` has an acknowledged alarm.
Later formats changed only the state directory. From format 3, it has that alarm's incident too.
"""

import shutil

import pytest

from navwatch import settings
from navwatch.runtime.store import database, journal
from navwatch_protocol import Incident
from tests import streams
from tests.servers import Service, wait_for
from tests.shared_files import ROOT
from tests.streams import Monitor, cli, cli_json

RAMP = streams.epochs(2000, drift=streams.ramp(1200))
LATEST = 1592
"""When the release of format 1 raised RAMP's alarm."""


@pytest.fixture(params=range(1, database.VERSION + 1))
def stored(request, tmp_path):
    return shutil.copytree(ROOT / f"tests/fixtures/format-{request.param}", tmp_path / f"format-{request.param}")


def test_a_state_directory_carries_on_where_it_stopped(stored, port, client):
    assert "watch officer" in cli("alarms", "--history", "--state", stored / "state").stdout
    events = journal.history(stored / "state")
    stored_incidents = [event.model_dump() for event in events if isinstance(event, Incident)]
    last_seq = max(event.seq for event in events if not isinstance(event, Incident))
    assert bool(stored_incidents) == (stored.name >= "format-3")
    with Service(stored, port) as service:
        standing = client.alarm(node="noisy", subject="aid")
        assert (standing["active"], standing["acknowledged"], standing["seq"]) == (True, True, last_seq)
        wait_for(lambda: client.incidents()[-1:] == stored_incidents[-1:] or not stored_incidents)
        client.send("ramp", None, RAMP[1450:])
        alarm = client.alarm(node="ramp", subject="gyro1")
        assert (alarm["axis"], alarm["tests"]) == ("gx", ["cr2_rolling"])
        assert alarm["t"] <= LATEST
        assert Monitor(trace=False).send(RAMP[1450:]).raised[0].t > LATEST
        client.publish("navwatch/noisy/command", {"command": "rearm", "subject": "aid"})
        assert client.alarm(node="noisy", subject="aid", event="cleared")["seq"] > last_seq
        assert service.metric("store_corrupt_total") == 0


@pytest.mark.parametrize("stored", [1], indirect=True)
def test_a_recording_of_every_kind_of_message(stored):
    result = cli_json("replay", stored / "recording.jsonl")
    assert (result["nodes"]["n"]["epochs"], result["nodes"]["n"]["rejected"]) == (60, 0)
    assert [(a["subject"], a["event"]) for a in result["alarms"] if a["kind"] != "drift"] == [
        ("aid", "raised"),
        ("aid", "acknowledged"),
    ]


@pytest.mark.parametrize("stored", [1], indirect=True)
def test_a_calibration_and_a_schedule(stored):
    (stored / "pin.toml").write_text("[nodes.sins]\nschedule = 'schedule.json'")
    rules = settings.load([stored / "calibration.toml", stored / "pin.toml"]).rules
    model = rules.model("n", streams.MODEL)
    assert (model.sensors["gyro1"].sigma_scale, model.sources["aid"].sigma_scale) == (1.47, 1.07)
    schedule = rules.schedules["sins"].sensors["gyro1"]
    assert (schedule.pfa, schedule.t[-1], schedule.K1[0]) == (1e-4, 200.0, 0.09119372380740169)
