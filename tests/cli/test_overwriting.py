import os
import subprocess
import sys

import pytest

from tests.streams import cli, epochs, write_recording

LOG = b"ULog\x01\x12\x35\x01" + bytes(range(256))
COMMANDS = {
    "report": "replay run --report",
    "index": "replay run other --jobs 1 --report",
    "trace": "replay run --trace",
    "traces": "replay run other --jobs 1 --trace",
    "recording": "simulate aircraft --duration 1 -o",
    "schedule": "design schedule --duration 100 -o",
    "picture": "design schedule --duration 100 --plot",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_recording(tmp_path / "run", epochs(30))
    write_recording(tmp_path / "other", epochs(30, seed=1))
    return tmp_path


@pytest.mark.parametrize("command", [*COMMANDS.values(), "record --duration 1 --append"])
@pytest.mark.parametrize("content", [LOG, b"t,x\n1,2\n", b"<!doctype html><title>My notes</title>", b'{"mine": 1}\n'])
def test_no_output_replaces_a_file_of_another_kind(folder, command, content):
    (folder / "mine.png").write_bytes(content)
    result = cli(*command.split(), "mine.png")
    assert (result.exit_code, "mine.png holds something other than a" in result.stderr) == (2, True)
    assert (folder / "mine.png").read_bytes() == content


@pytest.mark.parametrize("flag", ["--report", "--trace"])
def test_a_forgotten_name_costs_no_recording(folder, flag):
    before = (folder / "other").read_bytes()
    assert cli("replay", flag, "other", "run").exit_code == 2
    assert (folder / "other").read_bytes() == before


@pytest.mark.parametrize("command", COMMANDS.values())
def test_an_empty_file_and_the_commands_own_output_are_replaced(folder, command):
    output = folder / "out.svg"
    output.touch()
    assert cli(*command.split(), output).exit_code == 0
    first = output.read_bytes()
    output.write_bytes(first + b"stale")
    assert cli(*command.split(), output).exit_code == 0
    assert (len(first) > 100, output.read_bytes().endswith(b"stale")) == (True, False)


def test_a_plot_with_no_suffix_protects_the_name_that_it_gets(folder):
    (folder / "mine.png").write_bytes(LOG)
    assert cli(*COMMANDS["picture"].split(), "mine").exit_code == 2
    assert (folder / "mine.png").read_bytes() == LOG


def test_two_outputs_cannot_share_a_name_unless_it_is_a_device():
    assert "one would overwrite the other" in cli("replay", "run", "--trace", "a", "--report", "./a").stderr
    assert cli("replay", "run", "--trace", os.devnull, "--report", os.devnull).exit_code == 0


def test_standard_output_is_a_device_wherever_it_points(folder):
    with (folder / "log").open("w") as log:
        print("An earlier line of the script", file=log, flush=True)
        command = [sys.executable, "-m", "navwatch", "simulate", "aircraft", "--duration", "1", "-o", "/dev/stdout"]
        assert subprocess.run(command, stdout=log, check=False).returncode == 0
    assert "navwatch/aircraft/epoch" in (folder / "log").read_text()


def test_force_replaces_anything_but_an_input(folder):
    (folder / "mine").write_bytes(LOG)
    assert cli("calibrate", "run", "-o", "mine", "--force").exit_code == 0
    assert "sigma_scale" in (folder / "mine").read_text()
    assert "is an input" in cli("calibrate", "run", "-o", "run", "--force").stderr
