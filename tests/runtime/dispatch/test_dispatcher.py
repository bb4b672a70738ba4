"""Which of the broker's messages the service takes, retires a node on, or refuses."""

from navwatch_protocol import Alarm, Incident
from tests import streams
from tests.runtime.stand_ins import deliver, until


async def nodes(service):
    return list(service.fleet.nodes)


def test_a_retained_event_counts_only_on_its_own_topic(offline):
    alarm = Alarm(node="n", subject="s", kind="drift", event="raised", active=True, seq=2**50, t=0, message="")
    incident = Incident(id="n-1", vehicle="n", t=0, active=True, culprit=None, suspects=[], alarms=[], message="")

    async def scenario(service):
        for alarm_topic, incident_topic, taken in (("m/alarm/s", "m/incident", []), ("n/alarm/s", "n/incident", ["n"])):
            deliver(service, alarm_topic, alarm.model_dump(), retain=True)
            deliver(service, incident_topic, incident.model_dump(), retain=True)
            assert list(service.fleet.nodes) == list(service.incidents.standing) == taken

    offline(scenario)


def test_a_retired_node_stays_retired_and_one_in_the_settings_cannot_be(offline):
    async def announce(service):
        deliver(service, "n/model", streams.LIMITED)
        await until(lambda: not service.dispatcher.inbox.busy)

    async def retire(service):
        deliver(service, "n/model", b"")
        return await nodes(service)

    offline(announce)
    assert offline(retire, nodes={"n": {}}) == offline(retire, broker={"nodes": ["n"]}) == offline(nodes) == ["n"]
    assert offline(retire) == offline(nodes) == []


def test_a_model_whose_one_epoch_would_hold_up_the_others_is_refused_by_name(offline):
    async def scenario(service):
        for count in (4, 5):
            sensors = {f"g{i}": {"states": ["a"], "dynamics": {"type": "reported"}} for i in range(count)}
            deliver(service, f"n{count}/model", {"states": ["a", "b"], "sensors": sensors})
        await until(lambda: not service.dispatcher.inbox.busy)
        return service.fleet.nodes

    light, heavy = offline(scenario, limits={"states": 2}).values()
    assert (light.model is not None, heavy.model, heavy.rejects) == (True, None, {"limit": 1})
    assert "as much as 5 sensors of 2 states each, over the limit of 4 (limits.states)" in heavy.last_problem
