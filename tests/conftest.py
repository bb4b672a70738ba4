import os
import shutil

import pytest
from hypothesis import HealthCheck, settings

from navwatch.runtime.mqtt import embedded_broker
from tests import servers
from tests.shared_files import NOT_DISTRIBUTED, SHARED

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

for variable in [name for name in os.environ if name.startswith("NAVWATCH_")]:
    del os.environ[variable]


def pytest_addoption(parser):
    text = "fail any test that would be skipped, except for want of ../shared where that whole folder is absent"
    parser.addoption("--no-skips", action="store_true", help=text)


def refuse_skip(report, config):
    excused = report.skipped and not SHARED.exists() and NOT_DISTRIBUTED in str(report.longrepr)
    if report.skipped and config.getoption("--no-skips") and not excused:
        report.outcome, report.longrepr = "failed", f"skips are not allowed: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return refuse_skip((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return refuse_skip((yield), collector.config)


@pytest.fixture
def need():
    def find(program):
        return shutil.which(program, path=servers.SEARCH_PATH) or pytest.skip(f"{program} is not installed")

    return find


@pytest.fixture
def mosquitto(need, tmp_path):
    need("mosquitto")
    with servers.Mosquitto(tmp_path / "broker") as broker:
        yield broker


@pytest.fixture
def port(request):
    """Of a broker: Mosquitto if there is one, and the embedded broker otherwise."""
    if shutil.which("mosquitto", path=servers.SEARCH_PATH):
        yield request.getfixturevalue("mosquitto").port
    else:
        with embedded_broker.broker() as number:
            yield number


@pytest.fixture
def service(port, tmp_path):
    with servers.Service(tmp_path / "service", port) as running:
        yield running


@pytest.fixture
def client(port):
    with servers.Client(port, "navwatch/+/alarm/+", "navwatch/+/status", "navwatch/+/online") as connected:
        yield connected
