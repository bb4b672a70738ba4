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
    """All that is kept for one sensor."""

    learner: Learner  # of its thresholds
    state: SensorState  # the filter's latest estimate of it
    observability: Observability  # which of its axes the filter can see
    checks: SensorChecks  # the CR2 tests
    outside: OutsideChecks  # the tests that rest on more than its own values
    latch: Latch  # raises and clears its alarm
    clearing: drift_clearing.DriftClearing  # holds that alarm until the drift is gone
    detectability: Detectability  # for its status
    differences: Differences  # its raw readings against another sensor's


class WatchedSource(Struct):
    """All that is kept for one source."""

    learner: Learner  # of its thresholds
    state: SourceState  # its latest innovations
    raw: InnovationChecks  # the tests that need only d
    whitened: WhitenedChecks  # the tests that need S too
    outside: OutsideChecks  # the tests that rest on more than its own values
    tests_raw: Fixed[bool]  # any test in `raw` is on
    tests_whitened: Fixed[bool]  # any test in `whitened` is on
    latch: Latch  # raises and clears its alarm
    needed: Indices  # the channels that it had when its alarm was raised; without them, quiet proves nothing
    jump: Jump  # its innovations' last jump


class WatchedData(Struct):
    """All that is kept for the `data` alarm."""

    latch: Latch  # clears it; Python raises it
    timing: UpdateTiming  # of the node's epochs
    flaws: int = 0  # how many subjects had a flaw in this epoch


class NodeState(Struct):
    epoch: Fixed[Epoch]  # the one that is being run
    clock: NodeClock  # node time
    unit: Unit  # whether that time is in seconds
    sensors: list[WatchedSensor]  # in the model's order
    sources: list[WatchedSource]  # in the model's order
    data: WatchedData  # the `data` alarm
    reset_field: ResetField  # reads the resets that the filter declares
    consistency: FilterConsistency  # whether the filter's errors are as it states
    signatures: Signatures  # for the GLR
    resets: Lasting[int] = 0  # how many times the filter has been reset
    review: int = 0  # counts down the epochs; the vehicle's incident is reviewed at 1
    closed: Time = -math.inf  # s; when the vehicle's last incident closed
    earliest: Time = -math.inf  # s; the earliest onset that the present incident's fault can have had
