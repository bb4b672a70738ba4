from tests.telemetry import Copter, Heard


def test_a_gyro_that_the_raw_readings_convicted_is_not_cleared_as_their_past_thins_out():
    copter = Copter()
    heard = Heard(copter.fly(20))
    copter.biases[0, 0] += 0.02
    copter.rate = 1
    heard.hear(copter.fly(300))
    assert heard.incidents[-1].culprit == "gyro"
    assert [incident.cleared for incident in heard.incidents if incident.cleared] == []
