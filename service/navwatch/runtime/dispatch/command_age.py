"""Whether an operator's command is too old to obey. A late `rearm` would make a drift normal."""

import time

from navwatch.monitor.view import NodeView
from navwatch_protocol.messages import Command

MOST_COMMAND_AGE = 30.0  # s


def staleness(node: NodeView, command: Command) -> str | None:
    """Why the command is stale, or None if it is not."""
    if command.time and (age := time.time() - command.time.timestamp()) > MOST_COMMAND_AGE:
        return f"it was given {age:.0f} s ago, by the service's clock, and the limit is {MOST_COMMAND_AGE:g} s"
    alarm = node.alarms.get(command.subject)
    if alarm and command.seq is not None and command.seq < alarm.seq:
        return f"it is for seq {command.seq}, and the alarm on {command.subject} has changed since"
    return None
