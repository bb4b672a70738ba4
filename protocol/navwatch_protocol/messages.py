"""The epoch, alarm, incident, status and command messages."""

from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from .model import Name, Role, Text

Vector = list[float | None]
Matrix = list[Vector]
State = Literal["ok", "exceeded", "warming_up", "unobservable", "no_data"]
Kind = Literal["drift", "innovation", "data", "link"]
Event = Literal["raised", "cleared", "acknowledged", "shelved", "unshelved"]
Thresholds = Literal["exact", "learning", "learnt", "given", "calibrated"]
Health = Literal["ok", "degraded", "blind", "alarm"]

LONGEST_SHELF = 7 * 86400  # s; the longest that an alarm may be shelved for


class _Message(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")


class Innovation(_Message):
    d: Vector = Field(description="Measured minus predicted, one value a channel.")
    S: Vector | Matrix | None = Field(None, description="Covariance of d. All zeros: the source is not in use.")
    R: Vector | Matrix | None = Field(None, description="Measurement noise, for signatures and residuals.")
    H: Matrix | None = Field(None, description="Channels by states, for signatures and residuals.")


class Witness(_Message):
    """What is known of a sensor or source from outside the filter's own arithmetic."""

    flagged: bool | None = Field(None, description="The vehicle takes it to be faulty. It holds until sent again.")
    difference: Vector | None = Field(
        None, description="A sensor's raw reading minus an independent one's, by axis, in its states' units."
    )


class Epoch(_Message):
    """One step of a filter. Published on `navwatch/{node}/epoch`, alone or in a list."""

    t: float = Field(allow_inf_nan=False, description="The filter's own time in seconds, from any origin.")
    x: Vector | None = Field(None, description="The estimate, in the order of the model's states.")
    P: Vector | Matrix | None = Field(None, description="Covariance of x after the update.")
    innovations: dict[str, Innovation] = {}
    witnesses: dict[str, Witness] = Field({}, description="By the name of a sensor or source.")
    seq: int | None = Field(None, description="Rises by one each epoch, so that losses can be counted.")
    boot: int | None = Field(None, description="Changes whenever seq starts again, so that repeats can be told.")
    reset: bool = Field(False, description="True on the first epoch after a filter reset.")
    at_rest: bool | None = Field(None, description="The vehicle is parked. It holds until sent again.")
    phi: Vector | Matrix | None = Field(None, description="Transition from the previous epoch.")
    Q: Vector | Matrix | None = Field(None, description="Process noise of that step; over the inputs if B is given.")
    B: Matrix | None = Field(None, description="States by noise inputs; the identity by default.")
    P_prior: Vector | Matrix | None = Field(None, description="Covariance before the update.")


class Blame(_Message):
    """The verdict of the alarm's incident at that moment."""

    favours: str | None = Field(description="The subject that is probably at fault, or null if it cannot be told.")
    reason: str


class Alarm(_Message):
    """One change of one alarm. Published retained on `navwatch/{node}/alarm/{subject}`."""

    node: Name
    subject: Name
    kind: Kind
    event: Event
    active: bool
    seq: int = Field(description="Rises with each of the node's events, across restarts too.")
    t: float | None = Field(description="The node's time; null if it has never sent an epoch.")
    time: str | None = Field(None, description="Wall time of the event, RFC 3339 in UTC; null in a replay.")
    message: str
    tests: list[str] = Field([], description="The tests that are evidence, strongest first.")
    ratio: float | None = None
    statistic: float | None = None
    threshold: float | None = None
    axis: str | None = Field(None, description="The state or channel most to blame.")
    size: float | None = Field(
        None, description="That channel's offset or scatter; or how far that axis's estimate moved, not the drift."
    )
    expected: float | None = Field(None, description="The healthy standard deviation of `size`.")
    onset: float | None = Field(None, description="Estimated node time at which the fault began.")
    since: float | None = Field(None, description="Node time at which the alarm was raised.")
    jumps: dict[str, float] = Field({}, description="Sources whose innovations jumped near the onset, and when.")
    related: list[str] = Field([], description="The node's other active alarms, earliest onset first.")
    first: str | None = Field(None, description="Of this subject and the related ones, that which began first.")
    blame: Blame | None = None
    devices: dict[str, str] = Field({}, description="Devices that only the vehicle's alarmed filters share.")
    acknowledged: bool = False
    shelved_until: str | None = Field(None, description="Wall time at which the shelf ends.")
    by: str | None = Field(None, description="Who gave the command behind this event.")


class Suspect(_Message):
    """A part that may be the cause of an incident, and what its fault would be."""

    subject: Name
    probability: float | None = Field(None, description="Only where the filter's matrices let it be computed.")
    axis: str | None = Field(None, description="The state or channel.")
    shape: Literal["step", "ramp", "noise"] | None = None
    size: float | None = Field(None, description="The fault's size now, in the subject's units.")
    onset: float | None = Field(None, description="Estimated node time at which the fault began.")
    node: Name | None = Field(None, description="The filter that shows it best.")
    device: str | None = Field(None, description="The hardware, where the model's devices tell.")


class Symptom(_Message):
    """One of an incident's alarms, which may have cleared since."""

    node: Name
    subject: Name


class Incident(_Message):
    """One fault of one vehicle. Published retained on `navwatch/{vehicle}/incident`."""

    id: str = Field(description="The same in all of an incident's messages.")
    vehicle: Text = Field(description="The model's vehicle, or else the node's name.")
    seq: int = Field(0, description="Rises with each of the vehicle's incident messages, across restarts too.")
    t: float | None = Field(description="The time of the node that caused this message.")
    time: str | None = Field(None, description="Wall time of the message, RFC 3339 in UTC; null in a replay.")
    since: float | None = Field(None, description="Node time at which the incident opened.")
    active: bool
    culprit: str | None = Field(description="The subject at fault, or null while the evidence does not settle it.")
    reason: str = Field("", description="The evidence for the verdict, as a clause.")
    suspects: list[Suspect] = Field(description="The likeliest first.")
    cleared: list[str] = Field([], description="Subjects that have alarmed, and that the evidence shows to be sound.")
    alarms: list[Symptom]
    message: str


class CheckStatus(_Message):
    subject: str
    test: str
    role: Role
    state: State
    statistic: float | None
    threshold: float | None
    ratio: float | None
    peak: float | None = Field(description="Highest ratio of the last 30 to 60 seconds.")
    checks: int
    exceedances: int
    reason: str | None = Field(None, description="Why the test is not running, when it is not.")


class SensorStatus(_Message):
    """The estimate beside a no-failure reference: the furthest, once any is near its threshold. Null with no data."""

    states: list[str]
    unit: str | None = None
    display_unit: str | None = Field(None, description="The unit that suits a navigator, such as °/h.")
    display_scale: float = Field(1.0, description="Multiplies values in `unit` into `display_unit`.")
    estimate: list[float] | None = None
    P1: list[list[float]] | None = None
    reference: list[float] | None = Field(None, description="The no-failure mean.")
    P2: list[list[float]] | None = None
    K1: float | None = Field(None, description="Both confidence regions are drawn at this squared distance.")
    band: list[float] | None = Field(None, description="Distance from the reference, by axis, that is sure to exceed.")
    detectable_drift: float | None = Field(None, description="Smallest drift seen at 90% on the worst axis.")
    detectable_by_axis: list[float | None] | None = Field(None, description="The same for each; null if unwatched.")
    unwatched_axes: list[str] = Field([], description="Those on which no drift would raise an alarm now.")
    off_schedule: bool = Field(False, description="The reported P1 is not the one that the pinned schedule assumed.")
    thresholds: Thresholds = Field("exact", description="What its thresholds rest on.")


class SourceStatus(_Message):
    channels: list[str]
    variance_factor: dict[Literal["local", "regional", "global"], float] = {}
    thresholds: Thresholds = Field("exact", description="What its thresholds rest on.")
    lost_since: float | None = Field(None, description="When its last innovation came, if it has just stopped.")
    unwatched_channels: list[str] = Field([], description="Those that the epochs lack, while the others are tested.")
    excess_noise: float | None = Field(
        None, description="Its scatter over its stated sigma, if that is over 2 and has been learnt as normal."
    )


class Status(_Message):
    """Published retained on `navwatch/{node}/status` about once a second."""

    node: Name
    t: float | None
    time: str | None = None
    health: Health = Field(description="degraded: some subject is not being tested. blind: none is.")
    off: bool = Field(False, description="It said that it was leaving, and has sent no epoch since.")
    unwatched: list[str] = Field([], description="Subjects with no alarming test running, or an axis unwatched.")
    epochs: int
    rejected: int
    resets: int
    lost: int = Field(description="Epochs missing from the node's seq.")
    shed: int = Field(0, description="Messages dropped because the service was out of capacity.")
    tests: list[CheckStatus]
    sensors: dict[str, SensorStatus]
    sources: dict[str, SourceStatus]
    alarms: list[Alarm] = Field(
        description="Those that are active, shelved, or unacknowledged; each `message` is current."
    )
    incident: Incident | None = Field(None, description="The vehicle's, while one is open.")
    notes: list[str] = Field([], description="Anything else that limits what the tests are worth.")


class Untested(_Message):
    """A subject that could alarm, and that a replay never tested, lost on the way, or did not watch at the end."""

    node: Name
    subject: Name | None = Field(description="Null for a node that has no tests at all.")
    checks: int = Field(description="The most that any of its alarming tests made; 0 if it was never tested.")
    reason: str


class Command(_Message):
    """An operator's action. Published, never retained, on `navwatch/{node}/command`."""

    command: Literal["acknowledge", "shelve", "unshelve", "rearm"]
    subject: Name
    by: Text = Field("unknown", description="The operator's name, for the record.")
    duration: float = Field(3600.0, gt=0, le=LONGEST_SHELF, description="Seconds to shelve for.")
    time: AwareDatetime | None = Field(None, description="When it was given. The service refuses it 30 s later.")
    seq: int | None = Field(None, description="Of the alarm that the operator saw. Refused if there is a later event.")
