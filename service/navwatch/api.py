"""The supported Python interface, as docs/python.md describes it. All that it takes and gives is public."""

import contextlib
import math
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from navwatch_protocol import Alarm, Incident, Model, Status, Untested
from navwatch_protocol.building import Innovations, Witnesses, epoch_message, model_message
from navwatch_protocol.messages import Witness
from navwatch_protocol.topics import check_name

from . import recordings, settings
from .compiled import entry
from .errors import InputError, explain, suggest
from .monitor.planning.rules import unknown_keys
from .recordings.tables import mapping
from .studies import runs
from .studies.replay import Replay

File = str | os.PathLike[str]
Files = File | Sequence[File]
Config = Files | Mapping[str, Mapping[str, Any]] | None

entry.pauses_gc = False
# The monitor underflows and meets NaN as a matter of course, and the host may have told NumPy to raise on those.
_own_errstate = np.errstate(all="ignore")


@dataclass(frozen=True, repr=False)
class Result:
    """What `replay` found. The run was quiet only if `alarms` and `untested` are both empty."""

    alarms: list[Alarm]  # every event, in order: an alarm's clearing as well as its raising
    incidents: list[Incident]  # every message, in order; those of one incident share an `id`
    untested: list[Untested]  # the subjects that were never tested, or only in part
    warnings: list[str]  # what the command would warn of, such as damage to the file and rejected epochs
    integrity: list[Any] = field(default_factory=list)  # the integrity messages; empty, as no model can name outputs

    def __repr__(self) -> str:
        raised, incidents = sum(a.event == "raised" for a in self.alarms), len({i.id for i in self.incidents})
        counts = f"{len(self.untested)} untested, {len(self.warnings)} warnings"
        return f"<navwatch replay: {raised} alarms raised, {incidents} incidents, {counts}>"


@_own_errstate
def replay(path: Files, *, config: Config = None, map: File | None = None) -> Result:
    """Run the monitor over one recording, flight log or table, as `navwatch replay` does.

    `path` may list the files of a table that is split. `map` is the file that says what a table's columns are.
    `config` is a settings file, several, or a mapping of what one would hold.
    Raises ValueError if the input is unusable, holds several runs, or has nothing that can be tested.
    """
    paths, loaded, warnings = _files("path", path), _settings(config), list[str]()
    columns = None if map is None else _file("map", map)
    with _blaming("map"):
        if columns:
            mapping.load(columns)
    with _blaming("path"), recordings.gather(paths, columns, None, warnings.append) as found:
        if len(found) != 1:
            names = "".join(f"; one is {run.name}" for run in found[:1])
            raise ValueError(f"it holds {len(found)} runs, and replay takes one at a time{names}")
        done = runs.replay(runs.Task(found[0], loaded, {}), lambda _: None)
        if done.error:
            raise ValueError(f"{found[0].name}: {done.error.replace('--map FILE', 'map=')}")
        if not (done.result["alarms"] or any(t["checks"] for t in done.result["tests"] if t["role"] == "alarm")):
            raise ValueError(f"{found[0].name}: nothing could be tested: no test that can alarm was run")
    return Result(
        [Alarm(**alarm) for alarm in done.result["alarms"]],
        [Incident(**incident) for incident in done.result["incidents"]],
        [Untested(**gap) for gap in done.result["untested"]],
        warnings + done.warnings + done.result["problems"],
    )


class Monitor:
    """Watches one filter, in this process, with no broker. Use each monitor from one thread at a time.

    `config` is as for `replay`. `node` is the filter's name in alarms, and in settings such as a calibration.
    """

    @_own_errstate
    def __init__(self, model: Model | Mapping[str, Any], *, config: Config = None, node: str = "filter") -> None:
        _check_type("model", model, Model | Mapping, "a dict or a Model")
        _check_type("node", node, str, "a name")
        self._name, self._seq = check_name(node, "node: the name"), 0
        self._run = Replay(_settings(config).rules)
        self._events: list[Alarm | Incident] = []  # those of the update in hand
        fleet = self._run.fleet
        fleet.outputs.alarm = fleet.outputs.incident = self._events.append
        with _blaming("model", model):
            published = model_message(model)
            plan = fleet.rules.plan(node, published)
            if not plan.roles:
                raise ValueError("it has no sensors and no sources, so nothing could be tested")
        self._model = plan.model
        fleet.receive(node, "model", published)

    @_own_errstate
    def update(
        self,
        t: float,
        x: ArrayLike | None = None,
        P: ArrayLike | None = None,
        innovations: Innovations | None = None,
        *,
        reset: bool = False,
        phi: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        B: ArrayLike | None = None,
        P_prior: ArrayLike | None = None,
        witnesses: Witnesses | None = None,
    ) -> list[Alarm | Incident]:
        """Test one epoch, given as for `Publisher.send`. Returns the new alarm events and incident messages, in order.

        An argument that does not fit the model raises TypeError or ValueError, and the call then changes nothing.
        Bad values, such as NaN, are the filter's data: they go into `warnings`, and raise the `data` alarm.
        """
        _check_forms(t, innovations, witnesses, reset)
        epoch = epoch_message(t, (x, P, phi, Q, B, P_prior), innovations, witnesses, reset)
        _check_fields(epoch, self._model)
        self._seq += 1
        self._events.clear()
        message = msgspec.to_builtins(epoch, enc_hook=np.ndarray.tolist) | {"seq": self._seq, "boot": 0}
        self._run.fleet.receive(self._name, "epoch", message)
        return [event.model_copy(deep=True) for event in self._events]

    @_own_errstate
    def status(self) -> Status:
        """The filter's health, the state of every test, and the alarms that stand, as of the last epoch."""
        return self._run.fleet.nodes[self._name].status().model_copy(deep=True)

    @property
    def warnings(self) -> list[str]:
        """Settings that were not used, and why epochs were rejected, whole or in part: the first few of each cause."""
        named = self._run.fleet.rules.nodes
        unused = f"the settings for {', '.join(named)} were not used: this monitor's node is {self._name!r}"
        return ([unused] if named and self._name not in named else []) + self._run.problems

    def __repr__(self) -> str:
        status = self.status()
        return f"<navwatch.Monitor {self._name}: {status.health}, {status.epochs} epochs, {status.rejected} rejected>"


def _check_type(argument: str, value: object, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{argument}: expected {wanted}, got {type(value).__name__}")


def _check_forms(t: Any, innovations: Any, witnesses: Any, reset: Any) -> None:
    """Refuse what `epoch_message` would misread, or fail on with no name."""
    _check_type("t", t[()] if isinstance(t, np.ndarray) else t, numbers.Real, "a number of seconds")
    if not math.isfinite(t):
        raise ValueError(f"t: expected a finite number of seconds, got {t}")
    _check_type("reset", reset, int | np.integer | np.bool_ | None, "True or False")
    _check_type("innovations", innovations, Mapping | None, "a dict by the name of the source")
    _check_type("witnesses", witnesses, Mapping | None, "a dict by the name of the sensor or source")
    for name, source in (innovations or {}).items():
        _check_type(f"innovations.{name}", source, tuple | list | Mapping, "a pair (d, S), or a dict")
        if not isinstance(source, Mapping) and len(source) != 2:
            raise ValueError(f"innovations.{name}: expected a pair (d, S), got a sequence of {len(source)}")
    for name, witness in (witnesses or {}).items():
        _check_type(f"witnesses.{name}", witness, Mapping | Witness, "a dict of flagged or difference")


def _check_fields(epoch: dict[str, Any], model: Model) -> None:
    """Refuse a name that the model does not have, and an array of a shape that the monitor would reject."""
    if n := len(model.states):
        most = len(model.noise_inputs or model.states)
        B = epoch.get("B")
        inputs = n if B is None else B.shape[1] if B.ndim == 2 and 0 < B.shape[1] <= most else most
        shapes = {"x": (n,), "P": (n, n), "P_prior": (n, n), "phi": (n, n), "B": (n, inputs), "Q": (inputs, inputs)}
        _check_shapes("", {key: epoch[key] for key in shapes if key in epoch}, shapes)
    for name, fields in epoch.get("innovations", {}).items():
        if name not in model.sources:
            raise ValueError(f"innovations.{name}: the model has no such source; {suggest(str(name), model.sources)}")
        s = len(model.sources[name].channels)
        _check_shapes(f"innovations.{name}.", fields, {"d": (s,), "S": (s, s), "R": (s, s), "H": (s, n)})
        if "d" not in fields:
            raise ValueError(f"innovations.{name}.d: it is missing; leave out a source that has no new innovation")
    for name, fields in epoch.get("witnesses", {}).items():
        known = [*model.sensors, *(() if "difference" in fields else model.sources)]
        if name not in known:
            raise ValueError(f"witnesses.{name}: the model has no subject that takes it; {suggest(str(name), known)}")
        if "difference" in fields:
            axes = len(model.sensors[name].states)
            _check_shapes(f"witnesses.{name}.", {"difference": fields["difference"]}, {"difference": (axes,)})


def _check_shapes(path: str, arrays: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> None:
    """A list, row or column may stand for a square matrix's diagonal, or for all of one that it cannot transpose."""
    for key, array in arrays.items():
        if not (shape := shapes.get(key)):
            raise ValueError(f"{path}{key}: unknown key; {suggest(str(key), shapes)}")
        whole = array.size == math.prod(shape) and (key not in ("phi", "B", "H") or 1 in shape)
        diagonal = array.size == shape[0] and key not in ("B", "H")
        if array.shape != shape and not (array.size in array.shape and (whole or diagonal)):
            raise ValueError(f"{path}{key}: expected the shape {shape} for this model, got {array.shape}")


@contextlib.contextmanager
def _blaming(argument: str, model: object = None) -> Iterator[None]:
    """Turn the package's own errors into plain ones that name an argument."""
    try:
        yield
    except ValidationError as error:  # A misspelt key is the likeliest reason that a required one is missing.
        raise ValueError(f"{argument}: {next(unknown_keys(Model, model), explain(error))}") from None
    except (InputError, ValueError, TypeError) as error:
        plain = TypeError if isinstance(error, TypeError) else ValueError
        raise plain(f"{argument}: {str(error).removeprefix(f'{argument}.')}") from None
    except OSError as error:
        raise OSError(error.errno, f"{argument}: {error.strerror}", error.filename) from None


def _file(argument: str, name: Any) -> Path:
    _check_type(argument, name, str | os.PathLike, "a file's name")
    with _blaming(argument):
        os.stat(name)
        return Path(name)


def _files(argument: str, names: Any) -> list[Path]:
    return [_file(argument, name) for name in (names if isinstance(names, list | tuple) else [names])]


def _settings(config: Config) -> settings.Settings:
    """Load settings as the command does: a mapping counts as its flags, and anything else as its `--config`."""
    given = config if isinstance(config, Mapping) else {}
    if config is None or config is given:
        config = [name for name in os.environ.get("NAVWATCH_CONFIG", "").split(os.pathsep) if name]
    paths = _files("config", config)
    for section, table in given.items():
        _check_type(f"config.{section}", table, Mapping, "a dict of that section's settings")
    with _blaming("config"):
        loaded = settings.load(paths, {f"{name}.{key}": given[name][key] for name in given for key in given[name]})
        for problem in unknown_keys(dict[str, Model], loaded.rules.nodes, "nodes."):
            raise ValueError(problem)
        return loaded
