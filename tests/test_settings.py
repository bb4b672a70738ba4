import re

import pytest

from navwatch import settings
from navwatch.errors import InputError
from navwatch.monitor.checks import SENSOR_TESTS, SOURCE_TESTS
from navwatch.monitor.checks.components import BANK_TESTS, BANKS
from navwatch.monitor.view import REASONS
from navwatch.runtime.web.metrics import FAMILIES
from navwatch_protocol import Alarm
from tests.shared_files import ROOT
from tests.streams import cli

TEXT = '[detection]\nwindow = 30\n\n[nodes.ship.sensors.gyro]\nsigma_scale = 2\nunit = "°/h"\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8", **flags):
        (tmp_path / "navwatch.toml").write_bytes(text.encode(encoding))
        return settings.load([tmp_path / "navwatch.toml"], flags)

    return write_and_load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_settings_as_people_save_them(load, encoding):
    saved = TEXT.replace("\n", "\r\n").replace("[detection]", "[Detection]").replace("sigma_scale", "Sigma_Scale")
    assert load(saved, encoding) == load(TEXT)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[detection]\nwindw = 3", "detection.windw: unknown key; did you mean 'window'"),
        ("[detecton]\nwindow = 3", "did you mean 'detection'"),
        ("window = 3", "belongs under [detection]"),
        ("[nodes.a.sensors.g]\nsigma_scal = 3", "did you mean 'sigma_scale'"),
        ("[nodes.a.sensors.g]\nsigma_scale = -3", "nodes.a.sensors.g.sigma_scale"),
        ("[nodes.a.sources.s.tests]\nwishart_mx = 'off'", "did you mean 'wishart_max'"),
        ("[nodes.a.sensors.g.dynamics]\ntype = 'random_walk'\nqq = 1", "did you mean 'q'"),
        ("[nodes.a]\nstates = []\n[nodes.a.sources.s]\nlimit = 1", "channels"),
        ("[detection.tests]\nwishart_mx = 'off'", "did you mean 'wishart_max'"),
        ("[detection]\npfa = 0,001", "decimal point"),
        ("[detection]\npfa = nan", "detection.pfa"),
        ("[detection]\nwindow = 5000", "limits.window"),
        ("My ship\n[detection]", "must start with #"),
        ("[http]\nlisten = '9464'", "host:port"),
        ("[broker]\nprefix = 'a/#'", "broker.prefix"),
        ("[broker]\nurl = 'tcp://me:hunter2@host'", "mqtt://"),
    ],
)
def test_a_mistake_is_named(load, text, words):
    with pytest.raises(InputError, match=re.escape(words)) as error:
        load(text)
    assert "hunter2" not in str(error.value)


def test_a_legacy_code_page_is_not_guessed(load):
    with pytest.raises(InputError, match="UTF-8"):
        load(TEXT, "cp1252")


def test_flags_win_over_variables_which_win_over_files(load, monkeypatch):
    monkeypatch.setenv("NAVWATCH_DETECTION_WINDOW", "40")
    monkeypatch.setenv("NAVWATCH_DETECTION__ANCHOR_PERIOD", "9")
    monkeypatch.setenv("NAVWATCH_BROKER_NODES", "a, b")
    monkeypatch.setenv("NAVWATCH_BROKER_PREFIX", "site/one")
    monkeypatch.setenv("NAVWATCH_PORT", "tcp://set-by-kubernetes")
    loaded = load(TEXT, **{"broker.prefix": "site/two"})
    assert (loaded.detection.window, loaded.detection.anchor_period) == (40, 9)
    assert (loaded.broker.nodes, loaded.broker.prefix) == (["a", "b"], "site/two")
    monkeypatch.setenv("NAVWATCH_BROKER_ULR", "x")
    with pytest.raises(InputError, match=r"NAVWATCH_BROKER_ULR.*'url'"):
        load(TEXT)


def test_paths_are_relative_to_their_file(load, tmp_path):
    (tmp_path / "secret").write_text("hunter2\r\n")
    loaded = load("[broker]\nusername = 'me'\npassword_file = 'secret'")
    assert loaded.broker.credentials() == ("me", "hunter2")


def test_the_docs_name_every_setting_test_metric_and_alarm_field():
    text = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    keys = [key for name, section in settings.Settings() if name != "nodes" for key in type(section).model_fields]
    tests = [test for test in SENSOR_TESTS | SOURCE_TESTS if not test.startswith(BANKS)] + list(BANKS + BANK_TESTS)
    assert [name for name in (*keys, *tests, *FAMILIES, *REASONS, *Alarm.model_fields) if f"`{name}`" not in text] == []


def test_the_operators_password_is_trimmed_and_a_bad_file_fails_the_check(load, tmp_path):
    http = load("[http]\npassword_file = 'secret'").http
    (tmp_path / "secret").write_text("sécret pass  \r\n \n")
    assert http.operator_password() == "sécret pass"
    (tmp_path / "secret").write_text("sécret pass", "cp1252")
    result = cli("check", "--config", tmp_path / "navwatch.toml")
    assert (result.exit_code, "not one line of UTF-8" in result.output) == (2, True)
