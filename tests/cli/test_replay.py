import json

from tests import streams
from tests.streams import cli, cli_json, epochs, write_recording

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
