"""What a replay tested, and what it did not."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

from navwatch.monitor.view import STALE_PERIODS, Json

from .flight import Flight
from .series import Series
from .times import duration
from .words import amount, listed, part, parts, sentence


def tested(flight: Flight) -> list[str]:
    """The subjects on which a test that can alarm was run."""
    tests = (test for status in flight.statuses.values() for test in status.tests)
    return list(dict.fromkeys(test.subject for test in tests if test.role == "alarm" and test.checks))


def lost(flight: Flight) -> list[str]:
    """The sources whose data had ended before the log did."""
    sources = (pair for status in flight.statuses.values() for pair in status.sources.items())
    return list(dict.fromkeys(name for name, source in sources if source.lost_since is not None))


def sensitivity(flight: Flight) -> list[str]:
    """For each sensor, the smallest drift that would have shown on the worst axis of its worst filter."""
    worst: dict[str, tuple[float, str]] = {}
    for node, status in flight.statuses.items():
        for name, sensor in status.sensors.items():
            if drift := sensor.detectable_drift:
                worst[name] = max(worst.get(name, (0.0, "")), (drift, node))
    sizes = [f"{amount(flight, node, name, drift)} in {parts([name])}" for name, (drift, node) in worst.items()]
    return [f"By the end, a drift of {listed(sizes)} would have been caught nine times in ten."] if sizes else []


def holes(flight: Flight) -> list[str]:
    """Sentences on whatever should have been tested and was not."""
    alike: dict[tuple[str, str], list[tuple[str, str]]] = defaultdict(list)
    for gap in sorted(flight.untested, key=lambda gap: bool(gap["checks"])):
        how = "tested only in part" if gap["checks"] else "never tested"
        alike[how, _reason(flight, gap)].append((gap["node"], gap["subject"]))
    lines = [sentence(f"{_where(flight, pairs)}: {how}; {reason}") for (how, reason), pairs in alike.items()]
    return [*lines, *_silences(flight), *map(sentence, flight.warnings)]


def limits(flight: Flight) -> list[str]:
    """Sentences on what could not be tested in the usual course of things, such as what the filters leave out."""
    advisory = [
        (name, subject)
        for name, past in flight.history.nodes.items()
        for subject in past.node.roles
        if subject not in past.node.alarming
    ]
    lines = [sentence(f"{_where(flight, advisory)}: no test that can alarm")] if advisory else []
    lines += _pauses(flight)
    explained = {warning.partition(":")[0] for warning in flight.warnings if "tested" in warning}
    models = {name: model for name, model in flight.models.items() if name not in explained}
    if blind := [name for name, model in models.items() if not model.sensors]:
        lines.append(f"Drift in {listed(blind)}: there is no estimate of a sensor's error to test.")
    if unaided := [name for name, model in models.items() if not model.sources]:
        lines.append(f"The aids of {listed(unaided)}: there are no innovations to test.")
    return [*lines, *dict.fromkeys(note for model in flight.models.values() for note in model.notes)]


def _reason(flight: Flight, gap: Json) -> str:
    source = flight.statuses[gap["node"]].sources.get(gap["subject"])
    if source and (since := source.lost_since) is not None:
        return f"lost at {flight.clock.when(since, gap['node'])}"
    return ("at the end, " if gap["checks"] else "") + str(gap["reason"]).removesuffix(" at the end")


def _where(flight: Flight, pairs: list[tuple[str, str]]) -> str:
    """Names pairs of node and subject, as "these subjects in these nodes" where every combination is among them."""
    nodes, subjects = [node for node, _ in pairs], [subject for _, subject in pairs if subject]
    if len(pairs) != len(set(nodes)) * len(set(subjects)):
        return listed(f"{node}/{subject}" if subject else node for node, subject in pairs)
    return parts(subjects) + (f" in {listed(sorted(nodes))}" if len(flight.statuses) > 1 else "")


def _pauses(flight: Flight) -> Iterator[str]:
    """Parts that began late, or went untested for a while and came back, while their node went on."""
    longest: dict[str, tuple[float, float]] = {}
    said = {(gap["node"], gap["subject"]) for gap in flight.untested}
    for name, running in flight.spans.items():
        past = flight.history.nodes[name]
        by_part: dict[str, dict[str, Series]] = defaultdict(dict)
        for key, series in past.series.items():
            if key.kind == "ratio" and key.subject in past.node.alarming and len(series):
                by_part[part(key.subject)][key.subject] = series
        for what, own in by_part.items():
            if all((name, subject) in said for subject in own):
                continue
            spans = sorted(span for series in own.values() for span in series.spans())
            interval = sum(end - start for start, end in spans) / sum(series.count for series in own.values())
            reached = running[0][0]
            for start, end in spans:
                missed = sum(max(min(b, start) - max(a, reached), 0.0) for a, b in running)
                if missed > max(past.node.stale_after, STALE_PERIODS * interval):
                    longest[what] = max(longest.get(what, (0.0, 0.0)), (start - reached, reached))
                reached = max(reached, end)
    if pauses := [f"{what} for {duration(n)} (from {flight.clock.at(t)})" for what, (n, t) in longest.items()]:
        yield f"Tests paused: {listed(pauses)}."


def _silences(flight: Flight) -> Iterator[str]:
    """Times at which a node had no epochs, for longer than the monitor lets pass."""
    longest: dict[str, tuple[float, float]] = {}
    for name, spans in flight.spans.items():
        gaps = [(start - end, end) for (_, end), (start, _) in itertools.pairwise(spans)]
        if gaps and max(gaps)[0] > flight.history.nodes[name].node.stale_after:
            longest[name] = max(gaps)
    if longest:
        length, start = max(longest.values())
        worst = f"{duration(length)}, from {flight.clock.at(start)}"
        yield f"Gaps in the data of {listed(longest)}: the longest is {worst}."
