"""The messages that navigation filters and navwatch exchange, and a publisher to send them.

The names listed here are the public Python interface. Submodules are internal.
"""

from .codec import encode_batch
from .messages import Alarm, Command, Epoch, Incident, Status, Untested
from .model import Model
from .publisher import Publisher
from .topics import topic

__all__ = ["Alarm", "Command", "Epoch", "Incident", "Model", "Publisher", "Status", "Untested", "encode_batch", "topic"]
