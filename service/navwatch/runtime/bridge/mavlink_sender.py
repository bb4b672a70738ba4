"""Everything that the bridge can send on a MAVLink link. Nothing here bears on flight, or sets a parameter.

It speaks as a component of the vehicle's own system, and sends no heartbeat, so no autopilot can take it for the
pilot's station and hold off a failsafe.
"""

from collections.abc import Callable

from navwatch.recordings.mavlink.frames import Frame, dialect, message_id
from navwatch_protocol import Incident

COMPONENT = 99
"""The last of the ids that MAVLink leaves for private use. A companion computer's own software has 191."""
STATION = 255
_SET_MESSAGE_INTERVAL, LOGGING_START, LOGGING_STOP = 511, 2510, 2511
_WARNING, _NOTICE, _TEXT = 4, 5, 50


class MavlinkSender:
    """Towards one vehicle."""

    def __init__(self, system: int, component: int, send: Callable[[bytes], None]) -> None:
        self.system = system if system != STATION else 1
        self._target, self._send = (system, component), send
        self._codec = dialect().MAVLink(self, self.system, COMPONENT)

    def write(self, data: bytes) -> None:
        """pymavlink's way out."""
        self._send(data)

    def is_addressed(self, frame: Frame) -> bool:
        return frame.target_system in (0, self.system) and frame.target_component in (0, COMPONENT)

    def call(self) -> None:
        """Shows a UDP server where to send."""
        self._codec.ping_send(0, 0, 0, 0)

    def request(self, kind: str, rate: float) -> None:
        """The autopilot forgets it at its next boot."""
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
    """In one STATUSTEXT, which a ground station may read aloud."""
    if not incident.active:
        text = "alarms cleared"
    elif incident.culprit:
        device = next((s.device for s in incident.suspects if s.subject == incident.culprit), None)
        text = f"{incident.culprit} fault" + (f" ({device})" if device else "")
    else:
        text = "nav fault, cause unknown"
        if likeliest := [suspect.subject for suspect in incident.suspects[:2]]:
            text = f"nav fault, maybe {' or '.join(likeliest)}"
    return f"navwatch: {text}".encode("ascii", "replace").decode()[:_TEXT]
