"""Each input from the field gives the outcome that is written beside it."""

import json
import re
import time
from collections import Counter

import pytest
from click.testing import CliRunner

from navwatch.cli import main
from tests.shared_files import SHARED, shared
from tests.streams import raised

INDEX = SHARED / "field/expected.json"
ENTRIES = json.loads(INDEX.read_text()) if INDEX.exists() else {"absent": None}
KEYS = {"raised", "active", "resets", "checks", "includes", "excludes", "stays", "health"}
KEYS |= {"exit", "or_says", "printable", "cpu", "cpu_of_twin"}


def run(arguments, stdin=None):
    """The result, and the CPU seconds that it took."""
    start = time.process_time()
    result = CliRunner().invoke(main, arguments, input=stdin, catch_exceptions=False)
    return result, time.process_time() - start


def says(result, pattern):
    words = [result.stderr] if result.exit_code == 2 else []
    if result.exit_code == 1:
        words = [alarm["message"] for alarm in raised(json.loads(result.stdout), kind="data")]
    return any(re.search(pattern, text, re.IGNORECASE) for text in words)


def check_outcome(result, expected):
    nodes, counts = result["nodes"].values(), Counter(alarm["subject"] for alarm in raised(result))
    found = {
        "raised": dict(counts),
        "active": sorted(alarm["subject"] for node in nodes for alarm in node["active"]),
        "resets": sum(node["resets"] for node in nodes),
    }
    assert {key: found[key] for key in found if key in expected} == {k: expected[k] for k in found if k in expected}
    assert set(expected.get("includes", ())) <= counts.keys()
    assert not set(expected.get("excludes", ())) & counts.keys()
    assert not set(expected.get("stays", ())) & {a["subject"] for a in result["alarms"] if a["event"] == "cleared"}
    if "health" in expected:
        assert {node["health"] for node in nodes} <= set(expected["health"])
    checks = {f"{test['subject']}/{test['test']}": test["checks"] for test in result["tests"]}
    for key, least in expected.get("checks", {}).items():
        assert checks[key] >= least, key


@pytest.mark.parametrize("name", ENTRIES)
def test_field(name, monkeypatch):
    monkeypatch.chdir(folder := shared("field"))
    entry, expected = ENTRIES[name], ENTRIES[name]["expected"]
    assert expected.keys() <= KEYS
    result, cpu = run(entry["args"], (folder / entry["stdin"]).read_bytes() if "stdin" in entry else None)
    if "or_says" in expected and says(result, expected["or_says"]):
        return
    assert result.exit_code in expected.get("exit", (0, 1)), result.stderr
    if expected.get("printable"):
        assert not re.search(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", result.stderr)
    assert cpu <= expected.get("cpu", cpu)
    if "cpu_of_twin" in expected:
        most = expected["cpu_of_twin"] * run(entry["twin_args"])[1]
        assert cpu <= most or run(entry["args"])[1] <= most  # The first run may have paid for loading the kernels.
    if entry["args"][0] == "replay" and result.exit_code != 2:
        check_outcome(json.loads(result.stdout), expected)
