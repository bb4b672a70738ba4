"""Everything that the bridge can send on a MAVLink link. Nothing here bears on flight, or sets a parameter.

It speaks as a component of the vehicle's own system, and sends no heartbeat, so no autopilot can take it for the
pilot's station and hold off a failsafe.
"""

from collections.abc import Callable
from types import SimpleNamespace

from navwatch.recordings.mavlink.frames import Frame, dialect, message_id
from navwatch_protocol import Incident

OWN_COMPONENT_ID = 99  # the last id that MAVLink leaves for private use; a companion computer's own software has 191
STATION_SYSTEM_ID = 255  # a ground station's, which the bridge must never use
_SET_MESSAGE_INTERVAL, LOGGING_START, LOGGING_STOP = 511, 2510, 2511  # MAV_CMD
_WARNING, _NOTICE = 4, 5  # MAV_SEVERITY
_STATUSTEXT_LENGTH = 50  # characters


class MavlinkSender:
    """Sends to one vehicle."""

    def __init__(self, system: int, component: int, send: Callable[[bytes], None]) -> None:
        self.system = system if system != STATION_SYSTEM_ID else 1
        self._target = system, component
        self._codec = dialect().MAVLink(SimpleNamespace(write=send), self.system, OWN_COMPONENT_ID)

    def is_addressed(self, frame: Frame) -> bool:
        return frame.target_system in (0, self.system) and frame.target_component in (0, OWN_COMPONENT_ID)

    def call(self) -> None:
        """Ping, which shows a UDP server where to send."""
        self._codec.ping_send(0, 0, 0, 0)

    def request(self, kind: str, rate: float) -> None:
        """Ask for a message at `rate` Hz. The autopilot forgets it at its next boot."""
        self._command(_SET_MESSAGE_INTERVAL, message_id(kind), 1e6 / rate)

    def start_log(self) -> None:
        self._command(LOGGING_START)

    def stop_log(self) -> None:
        self._command(LOGGING_STOP)

    def acknowledge(self, sequence: int) -> None:
        self._codec.logging_ack_send(*self._target, sequence)

    def announce(self, incident: Incident) -> None:
        self._codec.statustext_send(_WARNING if incident.active else _NOTICE, brief(incident).encode())

    def _command(self, command: int, first: float = 0, second: float = 0) -> None:
        self._codec.command_long_send(*self._target, command, 0, first, second, 0, 0, 0, 0, 0)


def brief(incident: Incident) -> str:
    """The incident in one STATUSTEXT, which a ground station may read aloud."""
    if not incident.active:
        text = "alarms cleared"
    elif incident.culprit:
        device = next((s.device for s in incident.suspects if s.subject == incident.culprit), None)
        text = f"{incident.culprit} fault" + (f" ({device})" if device else "")
    else:
        text = "nav fault, cause unknown"
        if likeliest := [suspect.subject for suspect in incident.suspects[:2]]:
            text = f"nav fault, maybe {' or '.join(likeliest)}"
    return f"navwatch: {text}".encode("ascii", "replace").decode()[:_STATUSTEXT_LENGTH]
