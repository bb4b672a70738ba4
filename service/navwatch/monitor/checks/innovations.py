"""What the families that test a source have in common: their interface, and the words for a disturbed innovation."""

from typing import NamedTuple

import numpy as np

from navwatch.compiled import Array
from navwatch.monitor.subjects.source import SourceState, learnt_scale
from navwatch.monitor.subjects.wording import display

from .family import Family, Finding, SourceSetup, Test


class SourceFamily(Family):
    """Tests of a source that share their state. Its kernel `step(source)` takes the newest innovation, and checks."""

    def words(self, name: str, test: Test, source: SourceState, setup: SourceSetup) -> Finding:
        """The finding of an alarm that the named test has raised."""
        return describe(setup, variance_change(source))

    def threshold(self, name: str, setup: SourceSetup, past: int) -> float:
        """What the named test is held to, once the source has that many earlier epochs."""
        return setup.tests[name].level


class Disturbance(NamedTuple):
    """The innovations since a change most likely began."""

    d: Array  # a row for each epoch, in the source's unit
    sigma: Array  # each channel's when healthy
    onset: float  # s

    @property
    def offset(self) -> Array:
        return np.asarray(self.d.mean(axis=0))

    @property
    def rms(self) -> Array:
        return np.asarray(np.sqrt((self.d * self.d).mean(axis=0)))

    def channel(self, strength: Array) -> int:
        """The channel on which `strength` is largest, in healthy sigmas."""
        return int(np.argmax(np.abs(strength) / self.sigma))


def likeliest_change(source: SourceState, scores: Array) -> Disturbance:
    """The tail of the ring that scores best as the one that has changed. `scores` has the shortest first."""
    ring = source.ring
    rows = ring.rows()[-1 - int(np.argmax(np.nan_to_num(scores))) :]
    unshrunk = ring.z[rows] * np.nan_to_num(np.sqrt(ring.nis[rows] / ring.q[rows]))[:, None]
    sigma = np.sqrt(source.scale2 * learnt_scale(source)) * np.linalg.norm(source.L, axis=1)
    return Disturbance(unshrunk @ source.L.T, sigma, float(ring.t[rows[0]]))


def variance_change(source: SourceState) -> Disturbance:
    """The likeliest rise in variance: the k latest epochs, of variance factor f, score k (f - 1 - ln f)."""
    q = source.ring.q[source.ring.rows()[::-1]]
    lengths = np.arange(1, len(q) + 1)
    factor = np.maximum(np.cumsum(q) / (lengths * source.s * source.scale2 * learnt_scale(source)), 1.0)
    return likeliest_change(source, lengths * (factor - 1 - np.log(factor)))


def describe(
    setup: SourceSetup, seen: Disturbance, how: str = "too large", *, channel: int | None = None, steady: bool = False
) -> Finding:
    """Put a disturbance into words, as an offset if it is steady and as scatter if not."""
    i, say = seen.channel(seen.rms) if channel is None else channel, display(setup.subject.unit).say
    steady = steady or (len(seen.d) > 1 and abs(seen.offset[i]) > 0.9 * seen.rms[i])
    axis, size, sigma = setup.subject.channels[i], float((seen.offset if steady else seen.rms)[i]), float(seen.sigma[i])
    symptom = f"is off by {say(size, '+')}" if steady else f"scatters by {say(size)}"
    what = f"{setup.name} innovations are {how}: {axis} {symptom}, where {say(sigma)} is normal"
    return Finding(what, axis, size, sigma, seen.onset)
