"""All that a node remembers."""

import math

from navwatch.compiled import Fixed, Indices, Lasting, Struct, Time

from .alarms import drift_clearing
from .alarms.latch import Latch
from .checks import InnovationChecks, OutsideChecks, SensorChecks, WhitenedChecks
from .checks.detectable_drift import Detectability
from .glr.signatures import Signatures
from .intake.clock import NodeClock
from .intake.fields import Epoch
from .intake.freshness import UpdateTiming
from .intake.resets import ResetField
from .intake.units import Unit
from .subjects.jumps import Jump
from .subjects.observability import Observability
from .subjects.raw_differences import Differences
from .subjects.sensor import SensorState
from .subjects.source import SourceState
from .thresholds.learner import FilterConsistency, Learner


class WatchedSensor(Struct):
    learner: Learner
    state: SensorState
    observability: Observability
    checks: SensorChecks
    outside: OutsideChecks
    latch: Latch
    clearing: drift_clearing.DriftClearing
    detectability: Detectability
    differences: Differences


class WatchedSource(Struct):
    learner: Learner
    state: SourceState
    raw: InnovationChecks
    whitened: WhitenedChecks
    outside: OutsideChecks
    tests_raw: Fixed[bool]
    tests_whitened: Fixed[bool]
    """Whether any test of each kind is on."""
    latch: Latch
    needed: Indices
    """The channels that it had when its alarm was raised. Without them the others' quiet proves nothing."""
    jump: Jump


class WatchedData(Struct):
    latch: Latch
    timing: UpdateTiming
    flaws: int = 0
    """How many subjects had one in this epoch."""


class NodeState(Struct):
    epoch: Fixed[Epoch]
    clock: NodeClock
    unit: Unit
    sensors: list[WatchedSensor]
    sources: list[WatchedSource]
    data: WatchedData
    reset_field: ResetField
    consistency: FilterConsistency
    signatures: Signatures
    resets: Lasting[int] = 0
    review: int = 0
    """It counts down the epochs, and the vehicle's incident is reviewed at 1."""
    closed: Time = -math.inf
    earliest: Time = -math.inf
    """When the vehicle's last incident closed, and the earliest onset that the present one's fault can have had."""
