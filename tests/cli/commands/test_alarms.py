from tests import streams
from tests.servers import Client, Service, wait_for


def test_the_list_is_in_todays_words_and_its_json_is_the_events(port, tmp_path):
    with Service(tmp_path / "service", port) as service, Client(port, "navwatch/#") as client:
        client.send("n", streams.LIMITED, streams.heights([2 + k / 1e4 for k in range(3)]))
        raised = client.alarm(subject="baro")
        client.send("n", None, streams.heights([3 + k / 1e4 for k in range(598)], start=4))
        wait_for(lambda: client.status("n").get("epochs") == 601)
        listed = streams.cli("alarms", "--config", service.config).stdout
        assert (listed.count("It began 10 minutes ago"), listed.count("+3.06 against 1")) == (2, 1)
        assert raised in streams.cli_json("alarms", "--config", service.config)
