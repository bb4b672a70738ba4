"""Every tuned number of learning and calibration, and what set it.

They are heuristics. `python -m benchmarks.rules` takes each one's rule out in turn, and docs/results.md has what is
then lost. "Real filters" are the three there; "mistuned filters" are those of benchmarks/mistuned.py.
"""

from navwatch.compiled import Fixed, Struct


class Parameters(Struct):
    # How experience is gathered.

    # Hz; the most samples a second that count as experience. Set by the fastest of the real filters.
    fastest_rate: Fixed[float] = 2.5
    # Samples; the shortest period between updates of the thresholds. Set under the default window of 20.
    shortest_period: Fixed[int] = 10
    # Later periods are this share of the past. It is how long a fault has to alarm before it would be learnt.
    period_share: Fixed[float] = 0.125
    # Samples of experience; what a subject shows in its youth is its own. Set by the real filters' first manoeuvres.
    youth: Fixed[float] = 200.0
    # Samples of experience, or five minutes; after it, new peaks count for ever less. Set by noise that creeps up.
    maturity: Fixed[float] = 750.0

    # Whether a filter is consistent.

    # Sigmas; how sure it must be that a variance is wrong. Chance passes it once in 10,000, at each octave.
    significance: Fixed[float] = 3.7
    # A source's variance counts as right within this factor. Chosen; at that edge, Pfa at six sigmas grows fortyfold.
    source_tolerance: Fixed[float] = 1.25
    # The same for a sensor. Chosen wider, since its variance is a small difference of rounded covariances.
    sensor_tolerance: Fixed[float] = 2.5
    # The largest variance factor that can be tuning, and the most that youth widens by. Just over the real filters'.
    gross_factor: Fixed[float] = 12.0
    # The variance factor from which the user is told that a source is far noisier than stated. Chosen: twice the sigma.
    reported_factor: Fixed[float] = 4.0

    # Thresholds from the scatter.

    # Signatures weigh a channel by its variance / (1 + this / sqrt(blocks)), against chance. Set by the real filters.
    block_discount: Fixed[float] = 2.0
    # Sigmas; about where the default budget puts a threshold. Student's t is taken there, and outliers are cut there.
    tail_sigmas: Fixed[float] = 6.0

    # Thresholds from the healthy peaks.

    # The factor between a healthy peak and its threshold, in variance. Set by the real filters.
    margin: Fixed[float] = 4.5
    # A further factor on it, and on the healthy roughness, in service: the latest peaks do not count yet. Set likewise.
    service_margin: Fixed[float] = 1.5
    # The weight of an axis's own peak against the highest of its kind, in logarithms. Set by the real filters.
    own_weight: Fixed[float] = 0.7
    # Samples; the margin is doubled for a rung this short, since short averages have heavy tails. Set likewise.
    short_rung: Fixed[float] = 16.0

    # Bounds in service.

    # The least factor on a source's threshold; others never narrow. Set by RTK fixes that go to float.
    narrowest: Fixed[float] = 0.7
    # No factor passes this times the roughness, so a clean offset is not learnt. Set above what the real filters need.
    widest: Fixed[float] = 1000.0

    # Calibration.

    # The level of the upper limit that is taken for a subject's sigma and correlation. The usual convention.
    confidence: Fixed[float] = 0.95
    # Independent samples; with fewer, a sigma is never lowered. Chosen so that its upper limit is within a third.
    fewest_samples: Fixed[float] = 25.0
