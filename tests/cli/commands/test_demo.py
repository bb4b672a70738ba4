import os
import re
import socket

from navwatch.runtime.mqtt.embedded_broker import HOST
from tests.servers import NAVWATCH, Process, listening


def test_the_demo_is_healthy_then_catches_both_faults_on_taken_ports(tmp_path):
    with socket.create_server((HOST, 0)) as taken:
        port = str(taken.getsockname()[1])
        with Process(tmp_path, [*NAVWATCH, "demo", "--port", port, "--http-port", port]) as demo:
            assert demo.process.wait(120) == 0, demo.log()
    before, _, after = demo.log().partition("FAULT")
    assert ("healthy  sins" in before, "healthy  aircraft" in before, "RAISED" in before) == (True, True, False)
    assert set(re.findall(r"RAISED  (\S+):", after)) == {"sins/gyro1", "aircraft/instruments"}
    assert set(re.findall(r"INCIDENT  (\S+):", after)) == {"sins", "aircraft"}
    assert after.index("INCIDENT") < after.index("RAISED")
    assert not listening(int(re.search(r"Broker: .*:(\d+)", before)[1]))
    assert os.listdir(tmp_path) == ["log"]
