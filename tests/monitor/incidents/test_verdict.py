import numpy as np
import pytest

from navwatch.monitor.fleet import Fleet, Outputs
from tests.flights import flight
from tests.streams import BARE_BOAT, BOAT, Monitor, boat, ramp, step, witnessed


def names(monitor):
    assert monitor.incidents
    return {incident.culprit for incident in monitor.incidents} - {None}


def run(model, stream):
    return Monitor(model, trace=False).send(stream)


def test_a_step_in_an_aid_is_named_and_sized_by_its_signature():
    monitor = run(BOAT, boat(1300, compass=step(1000, 0.03)))
    suspect = monitor.incidents[-1].suspects[0]
    assert (names(monitor), suspect.shape) == ({"compass"}, "step")
    assert suspect.size == pytest.approx(0.03, rel=0.25)


@pytest.mark.parametrize("fault", [{"gyro": step(1000, 1e-3)}, {"compass": ramp(1000, -1e-3)}])
def test_faults_with_one_signature_are_never_told_apart(fault):
    monitor = run(BOAT, boat(2000, **fault))
    assert names(monitor) == set()
    assert [s.probability for s in monitor.incidents[-1].suspects] == pytest.approx([0.5, 0.5], abs=0.2)


@pytest.mark.parametrize("model", [BOAT, BARE_BOAT])
@pytest.mark.parametrize("fault", [{"compass": step(1000, 0.2)}, {"noise": lambda t: 1 + 4 * (t > 1000)}])
def test_a_jump_or_roughness_names_the_aid(model, fault):
    assert names(run(model, boat(1300, **fault))) == {"compass"}


def test_with_no_evidence_it_cannot_be_told():
    monitor = run(BARE_BOAT, boat(1500, gyro=ramp(1000, 1e-5)))
    assert names(monitor) == set()
    assert {(s.subject, s.probability) for s in monitor.incidents[-1].suspects} == {("gyro", None), ("compass", None)}


def test_an_old_glitch_says_nothing():
    stream = boat(1400, gyro=step(1060, 3e-3))
    for epoch in stream[1000:1002]:
        epoch["innovations"]["compass"]["d"] = [0.1]
    assert names(run(BARE_BOAT, stream[:1200])) == set()


def test_a_drift_that_adds_up_to_half_a_turn_is_the_gyros():
    monitor = run(BARE_BOAT, boat(2800, gyro=step(1000, 3e-3)))
    named = next(incident for incident in monitor.incidents if incident.culprit)
    assert named.culprit == "gyro"
    assert np.pi < 3e-3 * (named.t - 1000) < 1.5 * np.pi


@pytest.mark.parametrize("culprit", ["gyro", "compass"])
def test_the_raw_gyros_settle_what_the_innovations_cannot(culprit):
    rng, drift = np.random.default_rng(0), step(1000, 1e-3 * (culprit == "gyro"))
    stream = boat(1500, gyro=drift, compass=ramp(1000, -1e-3 * (culprit == "compass")))
    stream = witnessed(stream, "gyro", difference=lambda t: [0.004 + drift(t) + 1e-4 * rng.standard_normal()])
    monitor = run(BARE_BOAT, stream)
    assert names(monitor) == {culprit}
    assert monitor.incidents[-1].cleared == [{"gyro": "compass", "compass": "gyro"}[culprit]]


def test_a_flag_that_comes_after_the_drift_does_not_name_its_source():
    stream = witnessed(boat(1300, gyro=step(1000, 1e-3)), "compass", flagged=lambda t: t > 1200)
    assert names(run(BARE_BOAT, stream)) == set()


@pytest.mark.parametrize("culprit", ["gyro", "compass"])
def test_filters_on_other_devices_settle_it(culprit):
    incidents = []
    fleet, streams = Fleet(outputs=Outputs(incident=incidents.append)), {}
    for gyro, compass in ("aa", "ab", "ba", "bb"):
        name, devices = gyro + compass, {"gyro": gyro, "compass": compass}
        fleet.receive(name, "model", BARE_BOAT | {"vehicle": "v", "devices": devices})
        fault = {"gyro": step(1000, 1e-3)} if culprit == "gyro" else {"compass": ramp(1000, 1e-3)}
        streams[name] = boat(1300, len(streams), **(fault if devices[culprit] == "a" else {}))
    for k in range(1300):
        for name, stream in streams.items():
            fleet.receive(name, "epoch", stream[k])
    assert {incident.culprit for incident in incidents} - {None} == {culprit}
    assert incidents[-1].suspects[0].device == "a"


@pytest.mark.parametrize(
    ("log", "compass"), [("px4-1.12-bad-compass.ulg", "mag_heading"), ("copter-4.5-compass-dropped.bin", "mag")]
)
def test_a_real_compass_that_drags_the_gyros_estimate_is_named(log, compass):
    incidents = flight(log)["incidents"]
    assert {incident["culprit"] for incident in incidents} - {None} == {compass}
    assert "gyro" in incidents[-1]["cleared"]


def test_a_fault_that_began_after_the_first_alarm_is_not_its_cause():
    stream = boat(1600, gyro=step(1000, 1e-3), compass=step(1400, 0.5))
    monitor = run(BOAT, stream)
    assert names(monitor) == set()
    assert "compass fits best, but it would have begun after the first alarm" in monitor.status()["incident"]["message"]


def test_signatures_are_silent_while_a_source_that_has_none_is_in_alarm():
    model = BOAT | {"sources": BOAT["sources"] | {"log": {"channels": ["v"]}}}
    stream, rng = boat(1300, gyro=ramp(1000, 3e-5)), np.random.default_rng(0)
    for epoch in stream:
        epoch["innovations"]["log"] = {"d": [rng.standard_normal() + 0.05 * max(epoch["t"] - 950, 0)], "S": [1]}
    assert names(run(model, stream)) == set()


def test_trust_in_a_fit_is_bounded_however_gross_the_fault():
    suspects = run(BOAT, boat(1100, compass=step(1000, 3.0))).status()["incident"]["suspects"]
    assert [suspect["subject"] for suspect in suspects] == ["compass", "gyro"]
    assert np.exp(-250 / 2) / 1000 < suspects[1]["probability"] < 0.01


def test_a_sensors_flag_counts_only_with_its_own_alarm():
    stream = witnessed(boat(1012, compass=step(1000, 0.04)), "gyro", flagged=lambda t: t > 995)
    monitor = run(BARE_BOAT | {"sensors": {"gyro": BOAT["sensors"]["gyro"] | {"sigma_scale": 100}}}, stream)
    assert names(monitor) == set()


@pytest.mark.parametrize(("q", "culprits"), [(1e-10, {"gyro"}), (1e-12, set())])
def test_a_gyro_with_no_unit_is_in_radians_only_if_its_filter_is_quick(q, culprits):
    sensor = {"states": ["g"], "dynamics": {"type": "random_walk", "q": q}}
    stream = [{"t": t, "x": [0.01 * (t > 100)], "P": [1e-8 * (1 + 1e-6 * (t % 2))]} for t in range(600)]
    assert names(run({"states": ["g"], "rate": 1, "sensors": {"gyro": sensor}}, stream)) == culprits


def test_a_filter_that_is_near_an_alarm_itself_clears_nothing():
    incidents = []
    fleet = Fleet(outputs=Outputs(incident=incidents.append))
    streams = {compass: boat(1300, gyro=ramp(1000, slope)) for compass, slope in (("a", 1e-5), ("b", 0.85e-5))}
    for compass in streams:
        fleet.receive(compass, "model", BARE_BOAT | {"vehicle": "v", "devices": {"gyro": "a", "compass": compass}})
    for k in range(1300):
        for compass, stream in streams.items():
            fleet.receive(compass, "epoch", stream[k])
    assert {(incident.culprit, *incident.cleared) for incident in incidents} == {(None,)}
