import dataclasses

import msgspec
import numpy as np
import pytest
from scipy import signal

from benchmarks import mistuned
from navwatch.monitor.thresholds.peaks import DRIFT, scaled, tracker, update_peak
from navwatch.studies.replay import Replay
from tests import streams
from tests.shared_files import shared
from tests.streams import Monitor, alone, binomial_bounds, moving

MODEL = {"rate": 1, "sources": {"z": {"channels": ["a", "b"]}}}


def noise(count, scale=1.0, rho=0.0, seed=0, width=2):
    white = np.random.default_rng(seed).standard_normal((count + 200, width))
    return scale * signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], white, axis=0)[200:]


def sent(z, start=0, **fields):
    return [{"t": t, "innovations": {"z": {"d": d, "S": [1, 1]}}} | fields for t, d in enumerate(z.tolist(), start)]


def run(z, model=MODEL, **detection):
    return Monitor(model, trace=False, **detection).send(sent(z))


def thresholds(monitor):
    return {(test["subject"], test["test"]): test["threshold"] for test in monitor.status()["tests"]}


def mode(monitor):
    return monitor.status()["sources"]["z"]["thresholds"]


def test_a_consistent_filter_keeps_its_exact_thresholds_and_its_delays():
    stream = streams.epochs(1500, drift=streams.ramp(900))
    learning, stated = Monitor().send(stream), Monitor(learn=False).send(stream)
    assert learning.checks == stated.checks
    assert learning.raised[0].t == stated.raised[0].t > 900
    assert learning.status()["sensors"]["gyro1"]["thresholds"] == "exact"


def test_a_consistent_filter_is_seldom_doubted():
    monitor, doubted = Monitor(None, trace=False), 0
    for seed in range(150):
        monitor.fleet.receive(f"n{seed}", "model", MODEL)
        monitor.fleet.receive(f"n{seed}", "epoch", sent(noise(120, seed=seed)))
        doubted += monitor.fleet.nodes[f"n{seed}"].status().sources["z"].thresholds != "exact"
    assert doubted <= binomial_bounds(150, 1e-3)[1]


@pytest.mark.parametrize(("scale", "rho"), [(2.5, 0.0), (1.0, 0.9), (1.5, 0.97), (0.1, 0.0), (0.2, 0.9)])
def test_an_inconsistent_filter_is_quiet_and_its_fault_is_caught(scale, rho):
    z = noise(4000, scale, rho)
    z[3800:] *= 12
    monitor = run(z, MODEL | {"conservative": scale < 0.15})  # Else noise near the stated sigma is no fault.
    assert [3800 <= alarm.t < 3840 for alarm in monitor.raised] == [True]
    assert mode(monitor) == "learnt"
    stated = [alarm.t for alarm in run(z, learn=False).raised]
    assert stated[0] < 3800 if scale >= 1 else scale > 0.1 or not stated


@pytest.mark.parametrize(("scale", "rho"), [(1.0, 0.0), (2.0, 0.0), (1.0, 0.9), (0.2, 0.0)])
@pytest.mark.parametrize("fault", ["offset", "noise"])
def test_a_fault_that_creeps_up_is_not_learnt(scale, rho, fault):
    z, creep = noise(9000, scale, rho), np.maximum(np.arange(9000) - 2000, 0)[:, None] / 7000
    (first, *_) = run(z + 8 * scale * creep if fault == "offset" else z * (1 + 9 * creep)).raised
    assert 2000 < first.t < 8500


@pytest.mark.parametrize("z", [noise(300) + 1.5, noise(300, 6.0)])
def test_an_offset_or_gross_noise_from_the_start_is_no_tuning(z):
    assert run(z).raised[0].t < 110


def test_what_the_user_gives_is_obeyed():
    z, given = noise(400, 2.5), {"rate": 1, "sources": {"z": {"channels": ["a", "b"], "sigma_scale": 1}}}
    monitors = [run(z), run(z, given), run(z, pfa=1e-9), run(z, learn=False)]
    assert list(map(mode, monitors)) == ["learnt", "given", "given", "exact"]
    assert [bool(monitor.raised) for monitor in monitors] == [False, True, True, True]
    assert thresholds(monitors[1]) == thresholds(monitors[3])


def test_little_experience_narrows_nothing_and_time_at_rest_is_none():
    z = noise(1000, 0.05)
    exact = thresholds(run(z, learn=False))["z", "regional_chi2"]
    model = MODEL | {"conservative": True}
    parked = Monitor(model, trace=False).send(sent(z, at_rest=True))
    monitors = run(z[:180], model), parked, run(z, model), run(z)
    short, still, long, floored = (thresholds(monitor)["z", "regional_chi2"] for monitor in monitors)
    assert floored == pytest.approx(0.7 * exact)
    assert (short, still, mode(parked)) == (exact, exact, "learning")
    assert long < 0.15 * exact


def test_a_model_that_says_it_is_conservative_is_never_widened():
    z = noise(600, 1.0, 0.9)
    assert thresholds(run(z[:90], MODEL | {"conservative": True})) == thresholds(run(z[:90], learn=False))
    assert (
        thresholds(run(z[:90]))["z", "regional_chi2"] > 3 * thresholds(run(z[:90], learn=False))["z", "regional_chi2"]
    )


def test_a_lone_outlier_does_not_trip_a_narrowed_window():
    z = noise(2000, 0.05)
    z[1900] = 4
    assert not run(z, MODEL | {"conservative": True}).raised


def test_what_was_learnt_outlasts_a_restart():
    z = noise(1500, 2.5)
    first, second = run(z[:1000]), Monitor(None, trace=False)
    saved = msgspec.msgpack.decode(msgspec.msgpack.encode(first.node.checkpoint()))
    second.fleet.install("n", MODEL, second.fleet.prepare("n", MODEL), saved)
    assert thresholds(second.send(sent(z[1000:], 1000))) == thresholds(run(z))
    assert mode(second) == "learnt"


def test_each_rung_learns_an_estimate_that_wanders_more_than_its_filter_admits():
    x = np.cumsum(noise(4000, 0.25, 0.5, width=1))
    x[3500:] += np.arange(500)
    (alarm,) = Monitor(alone(), trace=False).send(moving(x.tolist())).raised
    assert 3500 < alarm.t < 3600
    assert Monitor(alone(), trace=False, learn=False).send(moving(x.tolist())).raised[0].t < 500


def test_turning_learning_off_takes_effect_at_the_first_epoch_after_a_restart():
    z = noise(1001, 0.1)
    second = Monitor(None, trace=False, learn=False)
    second.fleet.install("n", MODEL, second.fleet.prepare("n", MODEL), run(z[:1000]).node.checkpoint())
    assert thresholds(second.send(sent(z[1000:], 1000))) == thresholds(run(z, learn=False))


def test_nothing_is_learnt_while_an_alarm_stands():
    z = noise(3000, 0.5)
    z[1000:2000] *= 20
    before, after = run(z[:1000]), run(z)
    assert mode(after) == "learnt"
    assert thresholds(after)["z", "regional_chi2"] < 1.3 * thresholds(before)["z", "regional_chi2"]


def test_noise_that_begins_later_is_never_taken_for_tuning():
    z = noise(2000)
    z[300:] *= 1.25
    monitor = run(z)
    assert (mode(monitor), monitor.alarms) == ("exact", [])


def test_a_peak_counts_only_once_it_has_passed():
    one = tracker(DRIFT, 1.0, 1.0)
    peaks = []
    for ratio in (1.0, 2.0, 3.0, 1.0):
        scaled(one, ratio, 1.0)
        update_peak(one, False, 1.0)
        peaks.append(one.peak)
    assert peaks == [0, 0, 0, 3]


def test_a_glitch_in_a_nodes_youth_is_forgotten():
    z = noise(4000, 1.0, 0.8)
    glitched = z.copy()
    glitched[40:90] += 3
    young, old = (thresholds(run(glitched[:n]))["z", "mean"] / thresholds(run(z[:n]))["z", "mean"] for n in (500, 4000))
    assert (young > 3, old < 1.5) == (True, True), (young, old)


def test_a_conservative_source_does_not_narrow_the_rungs_of_a_sensor_that_moves_as_claimed():
    stream, z = streams.epochs(1500), noise(1500, 0.3)
    for epoch, d in zip(stream, z.tolist(), strict=True):
        epoch["innovations"]["z"] = {"d": d, "S": [1, 1]}
    model = streams.model(z={"channels": ["a", "b"]})
    status = [Monitor(model, trace=False, learn=on).send(stream).status()["sensors"]["gyro2"] for on in (True, False)]
    assert status[0]["thresholds"] == "learnt"
    assert status[0]["detectable_drift"] >= status[1]["detectable_drift"]


def test_a_misspelt_level_is_pointed_out():
    model = {"sources": {"z": {"channels": ["a", "b"], "levels": {"meen": [2]}}}}
    assert "z: the level 'meen' means nothing; did you mean 'mean'?" in run(noise(1), model).status()["notes"][0]


@pytest.mark.parametrize("seed", range(8))
def test_a_slow_source_that_soon_turns_noisy_alarms_or_the_verdict_says_so(tmp_path, seed):
    z = noise(60, seed=seed)
    z[6:] *= 3
    stream = [epoch | {"t": 16 * epoch["t"]} for epoch in sent(z)]
    result = streams.cli("replay", streams.write_recording(tmp_path / "run", stream, MODEL | {"rate": 1 / 16}))
    status = Monitor(MODEL | {"rate": 1 / 16}, trace=False).send(stream).status()
    assert "No alarm." not in result.stdout
    if result.exit_code == 0:
        assert status["sources"]["z"]["excess_noise"] == pytest.approx(
            np.sqrt((z[1:] ** 2).mean(axis=0).max()), rel=0.1
        )
        assert "times as noisy as its filter states" in " ".join(result.stdout.split("No alarm")[0].split())


def test_a_source_that_is_only_somewhat_noisy_is_not_pointed_out():
    status = run(noise(400, 1.5)).status()
    assert (status["sources"]["z"]["thresholds"], status["sources"]["z"]["excess_noise"]) == ("learnt", None)
    assert status["notes"] == []


def test_an_rtk_fix_that_goes_to_float_inside_the_stated_sigma_is_quiet():
    assert not streams.cli_json("replay", shared("situations/rtk-float-under-floor.jsonl.gz"))["alarms"]


@pytest.mark.parametrize("draw", [mistuned.wandering, mistuned.floored])
@pytest.mark.parametrize("seed", range(100, 106))
def test_gnss_errors_within_the_stated_sigma_are_quiet_and_a_gyro_step_is_caught(draw, seed):
    rng = np.random.default_rng(seed)
    tuning = draw(rng)
    tuning = dataclasses.replace(tuning, stated=tuple(np.maximum(tuning.stated, np.hypot(1, tuning.wander))))
    flight = mistuned.fly(tuning, 600, rng, step=5 * mistuned.STEP)
    assert flight.onset < Replay().feed(flight.messages).raised[0].t < flight.onset + 30


def test_the_roughness_of_a_fix_that_has_gone_to_float_is_no_evidence():
    replays = [Replay().feed(flight.messages) for flight in mistuned.flights(mistuned.floored, 20, seed=1)]
    reasons = [incident.reason for replay in replays for incident in replay.incidents]
    assert (len(reasons) >= 16, [reason for reason in reasons if "gnss_pos are rough" in reason]) == (True, [])


def test_a_variance_that_is_surely_but_slightly_out_keeps_the_exact_thresholds():
    assert (mode(run(noise(5000, 0.94))), mode(run(noise(5000, 0.85)))) == ("exact", "learnt")
