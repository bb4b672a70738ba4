"""Settings: TOML files, overridden by NAVWATCH_* variables, overridden by flags."""

import functools
import os
import ssl
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, ValidationError

from navwatch_protocol.address import DEFAULT_URL, Address, parse_url
from navwatch_protocol.model import Model, Name
from navwatch_protocol.tls import advice
from navwatch_protocol.topics import DEFAULT_PREFIX, check_prefix

from .errors import InputError, explain
from .monitor.checks import SENSOR_TESTS, SOURCE_TESTS, check_names
from .monitor.checks.schedule import Schedule
from .monitor.planning import budget
from .monitor.planning.config import Detection, Limits, Section
from .monitor.planning.plan import check_limits
from .monitor.planning.rules import Rules, merge, unknown_keys
from .textfiles import UNDECODED, read_text, read_toml

_PATH_KEYS = {  # by section, the keys whose paths are relative to their settings file
    "broker": ("password_file", "ca_file", "cert_file", "key_file"),
    "http": ("password_file",),
    "state": ("directory",),
}


def _url(url: str) -> str:
    parse_url(url)
    return url


def split_listen(listen: str) -> tuple[str, int]:
    host, _, port = listen.rpartition(":")
    if not (host and port.isdecimal() and int(port) < 65536):
        raise ValueError("expected host:port, such as 127.0.0.1:9464")
    return host.strip("[]"), int(port)


def _listen(listen: str) -> str:
    split_listen(listen)
    return listen


def _names(value: Any) -> Any:
    return value.replace(",", " ").split() if isinstance(value, str) else value


class _AdvisingSocket(ssl.SSLSocket):
    """Adds advice to a certificate error's text, which is all of it that the MQTT client passes on."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except ssl.SSLCertVerificationError as error:
            error.strerror = f"{error.strerror}{advice(error)}"
            raise


class Broker(Section):
    url: Annotated[str, AfterValidator(_url)] = Field(DEFAULT_URL, repr=False)
    prefix: Annotated[str, AfterValidator(check_prefix)] = DEFAULT_PREFIX  # the start of every topic
    instance: Name = "navwatch"  # names this service's session and `online` topic
    nodes: Annotated[list[Name], BeforeValidator(_names)] = []  # the only ones to take; all if empty
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    ca_file: Path | None = None  # authorities to trust, in place of the system's
    cert_file: Path | None = None  # for mutual TLS
    key_file: Path | None = None  # for mutual TLS
    keepalive: int = Field(10, ge=1, le=3600)  # s

    @property
    def address(self) -> Address:
        return parse_url(self.url)

    def credentials(self) -> tuple[str | None, str | None]:
        password = self.password.get_secret_value() if self.password else self.address.password
        if self.password_file and not self.password:
            password = read_text(self.password_file).rstrip("\n")
        username = self.username or self.address.username
        if password and not username:
            raise InputError("broker.username: a password is set, so a user name is needed too")
        return username, password

    def tls_context(self) -> ssl.SSLContext | None:
        """The TLS context, or None for a plain connection. The broker's certificate and name are always verified."""
        files = {name: path for name in ("ca_file", "cert_file", "key_file") if (path := getattr(self, name))}
        if not self.address.tls:
            if files:
                raise InputError(f"broker.{min(files)} is set, but broker.url is not encrypted; begin it mqtts://")
            return None
        for name, path in files.items():
            if not os.access(path, os.R_OK):
                raise InputError(f"broker.{name}: cannot read {path}")
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except ssl.SSLError as error:
            raise InputError(f"broker: {', '.join(files)} must be matching, unencrypted PEM files: {error}") from None
        context.sslsocket_class = _AdvisingSocket
        return context


class Http(Section):
    listen: Annotated[str, AfterValidator(_listen)] = "127.0.0.1:9464"
    password: SecretStr | None = None
    password_file: Path | None = None

    def operator_password(self) -> str | None:
        """The password for an operator's actions. Without one, the page is read-only."""
        if self.password:
            return self.password.get_secret_value()
        if self.password_file is None:
            return None
        try:
            password = read_text(self.password_file).strip()
        except OSError as error:
            raise InputError(f"http.password_file: cannot read {error.filename}: {error.strerror}") from None
        if not password or UNDECODED in password or "\n" in password:
            raise InputError(f"http.password_file: {self.password_file} is empty, or is not one line of UTF-8")
        return password


class Storage(Section):
    directory: Path = Path("state")
    checkpoint_period: float = Field(10.0, gt=0)  # s
    retention_days: float = Field(90.0, gt=0)  # of the journal
    retention_events: int = Field(100_000, ge=1)  # of the journal


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"


class _Node(Model):
    """The keys of a [nodes.NAME] table. Only their names are checked against this, since all are optional."""

    schedule: Path | None = None


class _Sections(Section):
    broker: Broker = Broker()
    http: Http = Http()
    state: Storage = Storage()
    log: Log = Log()
    detection: Detection = Detection()
    limits: Limits = Limits()


class _Keys(_Sections):
    nodes: dict[str, _Node] = {}


class Settings(_Sections):
    nodes: dict[Name, dict[str, Any]] = {}

    @functools.cached_property
    def rules(self) -> Rules:
        nodes = {name: {k: v for k, v in node.items() if k != "schedule"} for name, node in self.nodes.items()}
        schedules = {name: _schedule(Path(node["schedule"])) for name, node in self.nodes.items() if "schedule" in node}
        return Rules(self.detection, self.limits, nodes, schedules)


def load(files: Sequence[Path] = (), flags: Mapping[str, Any] | None = None) -> Settings:
    """Read the settings, later files over earlier. `flags` has keys such as "broker.url"; None means not given."""
    data: dict[str, Any] = {}
    for path in files:
        data = merge(data, _from_file(path))
    data = merge(data, _from_environment())
    for name, value in (flags or {}).items():
        if value is not None:
            section, key = name.split(".", 1)
            data = merge(data, {section: {key: value}})
    try:
        settings = Settings.model_validate(data)
        settings.limits.check("window", settings.detection.window, "detection.window")
        settings.limits.check("window", settings.detection.mean_window, "detection.mean_window")
        for name in settings.nodes:
            _check_node(settings.rules, name)
    except ValueError as error:
        raise InputError(f"settings: {explain(error) if isinstance(error, ValidationError) else error}") from None
    return settings


def _from_file(path: Path) -> dict[str, Any]:
    data = read_toml(path)
    if problems := list(unknown_keys(_Keys, data, mend_case=True)):
        raise InputError(f"{path}: {_misplaced(problems[0])}")
    nodes = data.get("nodes")
    tables = [(data.get(section), keys) for section, keys in _PATH_KEYS.items()]
    tables += [(node, ("schedule",)) for node in (nodes.values() if isinstance(nodes, dict) else ())]
    for table, keys in tables:
        for key in keys:
            if isinstance(table, dict) and key in table:
                table[key] = path.parent / Path(str(table[key])).expanduser()
    return data


def _misplaced(problem: str) -> str:
    """Reword an unknown key that belongs in another section, to say which."""
    path = problem.partition(":")[0]
    key = path.rpartition(".")[2]
    homes = [name for name, section in _Sections() if key in type(section).model_fields]
    return f"{path}: unknown key here; it belongs under [{homes[0]}]" if homes else problem


def _from_environment() -> dict[str, Any]:
    """NAVWATCH_SECTION_KEY or NAVWATCH_SECTION__KEY. Others are left alone: Kubernetes sets NAVWATCH_PORT itself."""
    data: dict[str, Any] = {}
    for variable, value in os.environ.items():
        section, _, key = variable.removeprefix("NAVWATCH_").lower().partition("_")
        if not (variable.startswith("NAVWATCH_") and section in _Sections.model_fields and key and value):
            continue
        entry: Any = value
        for part in reversed(key.lstrip("_").split("__")):
            entry = {part: entry}
        for problem in unknown_keys(_Keys, {section: entry}):
            raise InputError(f"{variable}: {problem}")
        data = merge(data, {section: entry})
    return data


def _check_node(rules: Rules, name: str) -> None:
    for group in ("sensors", "sources"):
        subjects = rules.nodes[name].get(group, {})
        if not (isinstance(subjects, dict) and all(isinstance(subject, dict) for subject in subjects.values())):
            raise ValueError(f"nodes.{name}.{group}: expected a table for each, as in [nodes.{name}.{group}.NAME]")
    try:
        if rules.stands_alone(name):
            model = rules.model(name, None)
            check_limits(model, rules.limits)
            budget.allot(model, rules.detection)
        else:
            _check_test_names(rules.nodes[name])
            Model.model_validate(rules.nodes[name])
    except ValidationError as error:
        # Changes to a published model may leave anything out, but what they give must be sound.
        given = [e for e in error.errors() if e["loc"] and e["type"] not in ("missing", "union_tag_not_found")]
        if given:
            raise ValueError(f"nodes.{name}.{'.'.join(map(str, given[0]['loc']))}: {given[0]['msg']}") from None
    except ValueError as error:
        raise ValueError(f"nodes.{name}: {error}") from None


def _check_test_names(node: Mapping[str, Any]) -> None:
    for group, known in (("sensors", SENSOR_TESTS), ("sources", SOURCE_TESTS)):
        for name, subject in node.get(group, {}).items():
            for key in ("tests", "shares"):
                if isinstance(subject.get(key), dict):
                    check_names(subject[key], known, f"{group}.{name}.{key}")


def _schedule(path: Path) -> Schedule:
    try:
        return Schedule.model_validate_json(read_text(path))
    except ValidationError as error:
        raise InputError(f"{path}: not a schedule from `navwatch design schedule`: {explain(error)}") from None
