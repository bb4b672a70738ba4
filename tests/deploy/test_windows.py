"""The commands that only talk to a broker, in a Python that lacks what Windows lacks."""

import signal
import sys

from tests import streams
from tests.servers import Process, wait_for
from tests.streams import cli_json

AS_ON_WINDOWS = """
import asyncio, sys

def lacking(*_):
    raise NotImplementedError

class Proactor(asyncio.SelectorEventLoop):
    add_reader = add_writer = lacking

class Policy(asyncio.DefaultEventLoopPolicy):
    _loop_factory = Proactor

asyncio.set_event_loop_policy(Policy())
asyncio.SelectorEventLoop.add_signal_handler = lacking
sys.modules.update(fcntl=None, uvloop=None, resource=None)
from navwatch.cli import main
from navwatch.cli.commands import check
check.PATIENCE = 60
main()
"""


def test_record_publish_check_and_alarms(port, tmp_path):
    def command(*arguments):
        url = f"mqtt://127.0.0.1:{port}"
        return Process(tmp_path / arguments[0], [sys.executable, "-c", AS_ON_WINDOWS, *arguments, "--url", url])

    played, taken = streams.write_recording(tmp_path / "played", streams.epochs(3)), tmp_path / "taken"
    with command("record", taken) as record, command("check") as check, command("alarms") as alarms:
        wait_for(lambda: "connected" in record.log(), 120, record.log)
        with command("publish", played, "--speed", "0") as publish:
            for each, words in ((publish, "Published 4"), (check, "incident was published"), (alarms, "No alarms")):
                assert (each.process.wait(120), words in each.log()) == (0, True), each.log()
        wait_for(lambda: taken.read_text().count("\n") == 4)
        record.process.send_signal(signal.SIGINT)
        assert (record.process.wait(60), "Recorded 4 messages" in record.log()) == (0, True), record.log()
    assert cli_json("replay", taken)["nodes"] == cli_json("replay", played)["nodes"]
