"""The page's routes and their guards, over real HTTP, on a service whose broker the test stands in for."""

import asyncio
import contextlib
import sqlite3
import time

import aiohttp
import pytest

from navwatch.errors import InputError
from navwatch.monitor.view import timestamp
from navwatch.runtime.mqtt.embedded_broker import HOST
from navwatch.runtime.service import Service
from navwatch.runtime.store import journal, journal_query
from navwatch.runtime.web import fleet_summary, operator_routes, server, sessions
from navwatch.runtime.web.sessions import Sessions, TooManyGuessesError
from navwatch.settings import Settings
from navwatch_protocol import Incident
from tests import streams
from tests.runtime.stand_ins import restored_service

PASSWORD = "correct hörse"
QUIET, LOUD = [0.1, 0.2, 0.3], [0.1, 0.2, 0.3, 5.1, 5.2, 5.3, 5.4]


class Rig:
    def __init__(self, service, http):
        self.service, self.http, self.token = service, http, ""

    def feed(self, name, heights=LOUD, **model):
        self.service.fleet.receive(name, "model", streams.LIMITED | model)
        node = self.service.fleet.nodes[name]
        self.service.housekeeping.begin(node)
        self.service.fleet.count_message(name, "epoch")
        self.service.fleet.receive(name, "epoch", streams.heights(heights))
        self.service.housekeeping.visit(node)
        return node

    async def ask(self, method, path, **options):
        """The status, and the JSON or the text."""
        async with self.http.request(method, path, **options) as response:
            self.headers = response.headers
            return response.status, await (response.json() if "json" in response.content_type else response.text())

    async def get(self, path, **options):
        status, body = await self.ask("GET", path, **options)
        assert status == 200, body
        return body

    async def sign_in(self, name="Ann", password=PASSWORD, **options):
        status, body = await self.ask("POST", "/api/sign-in", json={"name": name, "password": password}, **options)
        self.token = body["token"] if status == 200 else self.token
        return status

    async def order(self, command, *nodes, headers=(), **fields):
        alarms = [{"node": node.name, "subject": "baro", "seq": node.alarms["baro"].seq} for node in nodes]
        body = {"command": command, "alarms": alarms} | fields
        return await self.ask(
            "POST", "/api/command", json=body, headers={operator_routes.TOKEN_HEADER: self.token, **dict(headers)}
        )

    async def journaled(self):
        """Once all that has happened is on the disk."""
        while self.service.outbox._unwritten:  # noqa: ASYNC110 - nothing to wait on
            await asyncio.sleep(0.005)
        return journal.history(self.service.settings.state.directory)

    def summary(self):
        return fleet_summary.FleetSummary(self.service, operable=False).contents()


@pytest.fixture
def run(tmp_path):
    def running(scenario, password=PASSWORD):
        async def main():
            async with restored_service(tmp_path, http={"password": password}) as service:
                service.connection.up.set()
                web = server.WebServer(service)
                try:
                    async with aiohttp.ClientSession(f"http://{HOST}:{await web.start(f'{HOST}:0')}") as http:
                        await scenario(Rig(service, http))
                finally:
                    await web.close()

        asyncio.run(main())

    return running


def test_each_action_is_journaled_under_the_name_that_signed_in(run):
    async def scenario(rig):
        node = rig.feed("n")
        assert await rig.sign_in("  Ann <b> ") == 200
        assert "Set-Cookie" not in rig.headers
        await rig.get("/api/board")
        start = time.time()
        for command in ("acknowledge", "shelve", "unshelve"):
            assert await rig.order(command, node, duration=900, by="Bob") == (200, {"done": 1, "refused": []})
            assert (await rig.get("/api/board"))["alarms"][0]["seq"] == node.seq
        events = [event for event in await rig.journaled() if getattr(event, "by", None)]
        assert [(e.event, e.by) for e in events] == [(e, "Ann <b>") for e in ("acknowledged", "shelved", "unshelved")]
        assert timestamp(start + 900) <= events[1].shelved_until <= timestamp(time.time() + 900)

    run(scenario)


def test_without_a_password_nothing_can_be_done(run):
    async def scenario(rig):
        node = rig.feed("n")
        assert [await rig.sign_in(password=guess) for guess in ("", "None")] == [403, 403]
        assert await rig.order("acknowledge", node) == (403, "The page is read-only, since no http.password is set.\n")
        assert (node.alarms["baro"].event, (await rig.get("/api/board"))["operable"]) == ("raised", False)

    run(scenario, password=None)


def test_a_command_needs_a_session_that_is_open(run):
    async def scenario(rig):
        node = rig.feed("n")
        assert await rig.sign_in(password=PASSWORD[:-1]) == 403
        for rig.token in ("", "made-up", "é"):
            assert await rig.order("acknowledge", node) == (403, "Sign in first.\n")
        await rig.sign_in()
        assert await rig.ask("POST", "/api/sign-out", json={}, headers={operator_routes.TOKEN_HEADER: rig.token}) == (
            200,
            {},
        )
        assert await rig.order("acknowledge", node) == (403, "Sign in first.\n")
        assert node.alarms["baro"].event == "raised"

    run(scenario)


def test_another_site_can_neither_act_nor_spend_the_guesses_nor_frame_the_page(run):
    async def scenario(rig):
        node = rig.feed("n")
        await rig.sign_in()
        for site in ("cross-site", "same-site"):
            assert (await rig.order("acknowledge", node, headers={"Sec-Fetch-Site": site}))[0] == 403
            assert await rig.sign_in(headers={"Sec-Fetch-Site": site}) == 403
        # What a form or a simple request can send, from a browser that says nothing of the site.
        for form in ("text/plain", "application/x-www-form-urlencoded", "multipart/form-data") * 2:
            guess = {"data": '{"name": "x", "password": "x"}', "headers": {"Content-Type": form}}
            assert (await rig.ask("POST", "/api/sign-in", **guess))[0] == 415
        for method in ("OPTIONS", "GET"):
            assert (await rig.ask(method, "/api/command", headers={"Origin": "http://other.invalid"}))[0] == 405
            assert "Access-Control-Allow-Origin" not in rig.headers
        assert node.alarms["baro"].event == "raised"
        assert await rig.sign_in(headers={"Sec-Fetch-Site": "same-origin"}) == 200
        for path in ("/", "/console/index.html"):
            await rig.get(path)
            policy = rig.headers["Content-Security-Policy"]
            assert {"frame-ancestors 'none'", "default-src 'none'", "script-src 'self'"} <= set(policy.split("; "))
            assert (rig.headers["X-Frame-Options"], "unsafe" in policy) == ("DENY", False)

    run(scenario)


def test_guessing_is_stopped_and_an_operator_on_watch_is_not(run, monkeypatch):
    async def scenario(rig):
        node = rig.feed("n")
        await rig.sign_in()
        guesses = [rig.sign_in(password=str(k), headers={"X-Forwarded-For": f"192.0.2.{k}"}) for k in range(12)]
        assert sorted(await asyncio.gather(*guesses)) == [403] * 5 + [429] * 7
        assert await rig.sign_in() == 429
        assert 0 < int(rig.headers["Retry-After"]) <= sessions.GUESS_WINDOW
        assert await rig.order("acknowledge", node) == (200, {"done": 1, "refused": []})

    monkeypatch.setattr(sessions, "GUESS_WINDOW", 3600.0)
    run(scenario)


def test_the_limit_on_guesses_holds_for_each_address_and_for_all_in_bounded_memory():
    now, wrong = [0.0], 0
    gate = Sessions(PASSWORD, lambda: now[0])
    for k in range(5):
        now[0] = k
        assert gate.sign_in("x", "wrong", "a") is None
    with pytest.raises(TooManyGuessesError) as refusal:
        gate.sign_in("x", PASSWORD, "a")
    assert refusal.value.wait == 56
    assert gate.operator(gate.sign_in("Bob", PASSWORD, "b")) == "Bob"
    now[0] = 60.5
    assert gate.sign_in("x", PASSWORD, "a")
    for k in range(6000):  # Ten minutes, with a new address each time.
        now[0] = 1000 + k / 10
        with contextlib.suppress(TooManyGuessesError):
            wrong += gate.sign_in("x", "wrong", str(k)) is None
    assert (wrong, len(gate._wrong)) == (300, 30)


def test_sessions_end_with_time_and_the_oldest_gives_way():
    now = [0.0]
    gate = Sessions(PASSWORD, lambda: now[0])
    tokens = [gate.sign_in(str(k), PASSWORD, "a") for k in range(sessions.MOST_SESSIONS + 1)]
    now[0] = 12 * 3600 - 1
    assert [gate.operator(token) for token in tokens[:3]] == [None, "1", "2"]
    now[0] += 2
    assert gate.operator(tokens[-1]) is None


def test_a_stale_click_is_refused_and_the_rest_of_its_order_is_done(run):
    async def scenario(rig):
        a, b = rig.feed("a"), rig.feed("b")
        await rig.sign_in()
        seen = [{"node": name, "subject": "baro", "seq": a.seq} for name in ("a", "b", "gone")]
        await rig.order("shelve", a)
        _, answer = await rig.order("acknowledge", alarms=seen)
        assert (answer["done"], [each["node"] for each in answer["refused"]]) == (1, ["a", "gone"])
        assert "has changed since" in answer["refused"][0]["reason"]
        _, late = await rig.order("acknowledge", a, time=timestamp(time.time() - 100))
        assert "refused as stale" in late["refused"][0]["reason"]
        assert (await rig.order("unshelve", b))[1]["refused"][0]["reason"] == "subject: baro is not shelved"
        assert [node.alarms["baro"].acknowledged for node in (a, b)] == [False, True]

    run(scenario)


def test_bad_requests_are_told_why_and_change_nothing(run):
    async def scenario(rig):
        node = rig.feed("n")
        await rig.sign_in()
        seen = {"node": "n", "subject": "baro", "seq": node.seq}
        for command, fields, cause in [
            ("rearm", {}, "command: "),
            ("shelve", {"duration": 8 * 86400}, "duration: "),
            ("shelve", {"duration": float("nan")}, "duration: "),
            ("acknowledge", {"alarms": [{"node": "n", "subject": "baro"}]}, "alarms.0.seq: "),
            ("acknowledge", {"alarms": [seen] * (operator_routes.MOST_ALARMS + 1)}, "alarms: "),
        ]:
            status, text = await rig.order(command, node, **fields)
            assert (status, text[: len(cause)]) == (400, cause)
        assert (await rig.order("acknowledge", node, padding="x" * operator_routes.MOST_REQUEST_BYTES))[0] == 413
        assert [await rig.sign_in(name) for name in (" ", "a\x1b[2J", "a\u202eb", "x" * 65, "\ud800")] == [400] * 5
        for data in (b"", b"\xff", b"[" * 5000):
            options = {"data": data, "headers": {"Content-Type": "application/json"}}
            assert (await rig.ask("POST", "/api/sign-in", **options))[0] == 400
        for path, status in [("/console/__init__.py", 404), ("/console/..%2Fsheet.py", 404)]:
            assert (await rig.ask("GET", path))[0] == status
        for before in ("x", "-1", "9" * 19):
            assert (await rig.ask("GET", "/api/history", params={"before": before}))[0] == 400
        assert node.alarms["baro"].event == "raised"

    run(scenario)


@pytest.mark.parametrize(("text", "cause"), [(None, "operator.secret"), ("\n", "is empty")])
def test_a_bad_password_file_stops_the_start(tmp_path, text, cause):
    file = tmp_path / "operator.secret"
    if text:
        file.write_text(text)

    async def start():
        http = {"listen": f"{HOST}:0", "password_file": file}
        service = Service(Settings(state={"directory": tmp_path}, http=http))
        service.stop.set()  # So that a start which wrongly succeeds goes no further.
        await service.run()

    with pytest.raises(InputError, match=cause):
        asyncio.run(start())


def test_the_released_routes_keep_their_keys(run):
    async def scenario(rig):
        rig.feed("n")
        fleet, one = await rig.get("/api/nodes"), await rig.get("/api/node?name=n")
        assert {"connected", "stores_ok", "refused", "nodes", "incidents"} <= fleet.keys()
        assert (fleet["nodes"][0]["health"], fleet["incidents"][0]["vehicle"]) == ("alarm", "n")
        assert (one["status"]["epochs"], one["history"]["t"]) == (len(LOUD), [len(LOUD)])

    run(scenario)


def test_the_history_comes_in_pages_newest_first_for_all_or_for_one_node(run):
    async def scenario(rig):
        for k in range(25):
            rig.feed(f"n{k}", vehicle=f"boat {k}")
        whole, paged, query = await rig.journaled(), [], {}
        for length in (20, 20, 10):
            answer = await rig.get("/api/history", params=query)
            assert len(answer["events"]) == length
            paged, query = paged + answer["events"], {"before": answer["older"]}
        assert query == {"before": None}
        names = [getattr(event, "node", None) or event.vehicle for event in reversed(whole)]
        assert [event.get("node") or event["vehicle"] for event in paged] == names
        own = (await rig.get("/api/history?node=n1"))["events"]
        assert [(event.get("vehicle"), event.get("node")) for event in own] == [("boat 1", None), (None, "n1")]

    run(scenario)


def test_a_journal_that_cannot_be_read_says_so(tmp_path):
    with pytest.raises(InputError, match="unable to open"):
        journal_query.page(tmp_path)
    with contextlib.closing(sqlite3.connect(tmp_path / journal.FILE)) as connection, connection:
        connection.executescript(journal.SCHEMA)
        connection.execute("INSERT INTO events (node, subject, seq, message, written) VALUES ('n', 's', 1, '{', 0)")
    with pytest.raises(InputError, match="damaged"):
        journal_query.page(tmp_path)


def test_the_fleet_summary_calls_no_node_watched_without_fresh_evidence(run, monkeypatch):
    async def scenario(rig):
        def covers():
            return {row["node"]: row["cover"] for row in rig.summary()["nodes"]}

        service, two = rig.service, streams.LIMITED["sources"] | {"other": {"channels": ["c"]}}
        for name in ("well", "frozen"):
            rig.feed(name, QUIET)
        for name in ("loud", "silent", "left"):
            rig.feed(name)
        rig.feed("part", sources=two)
        service.fleet.node("new")
        service.fleet.raise_link("silent", "Gone.")
        service.fleet.switch_off("left")
        service.housekeeping.summaries["frozen"].time = timestamp(time.time() - 2 * fleet_summary.STALE_AGE)
        blind = dict.fromkeys(["frozen", "silent", "new"], "blind")
        assert covers() == blind | {"well": "ok", "loud": "ok", "part": "degraded", "left": "off"}
        assert not rig.summary()["stalled"]
        service.housekeeping.last -= 2 * fleet_summary.STALE_AGE
        assert rig.summary()["stalled"]
        service.connection.up.clear()
        assert set(covers().values()) == {"blind", "off"}

    monkeypatch.setattr(fleet_summary, "STALE_AGE", 600.0)
    run(scenario)


def test_an_incident_is_listed_once_in_its_status_s_words_or_else_in_its_last(run, monkeypatch):
    async def scenario(rig):
        service = rig.service
        rig.feed("calm", QUIET, vehicle="boat")
        node = rig.feed("loud", [*LOUD, *(5 + k / 1000 for k in range(3000))], vehicle="boat")
        service.housekeeping.visit(service.fleet.nodes["calm"])
        service.housekeeping.summaries["loud"].incident.message = "As it is now."
        for vehicle in ("calm2", "away"):
            fields = {"t": 0, "active": True, "culprit": None, "suspects": [], "alarms": [], "time": "noon"}
            service.incidents.adopt(Incident(id=vehicle, vehicle=vehicle, message="As it was.", **fields))
        rig.feed("calm2", QUIET)
        service.housekeeping.summaries["calm2"].incident = None
        told = [(each["vehicle"], each["message"], each["ago"]) for each in rig.summary()["incidents"]]
        age = node.t - node.alarms["baro"].since + 7
        assert told == [("boat", "As it is now.", age), ("away", "As it was.", None)]

    monkeypatch.setattr("navwatch.runtime.housekeeping.nodes.Housekeeping.age", lambda *_: 7.0)
    run(scenario)


def test_an_alarm_s_age_is_left_out_where_it_cannot_be_known(run):
    async def scenario(rig):
        node = rig.feed("n")
        await rig.sign_in()
        await rig.order("acknowledge", node)
        assert rig.summary()["alarms"][0]["ago"] >= node.t - node.alarms["baro"].since
        node.messages.clear()  # As after a restart, with no epoch since.
        assert (rig.summary()["alarms"][0]["ago"], rig.summary()["nodes"][0]["age"]) == (None, None)

    run(scenario)


def test_every_open_page_shares_one_fleet_summary(run, monkeypatch):
    async def scenario(rig):
        first = await rig.get("/api/board")
        assert rig.headers["Content-Encoding"] == "gzip"
        rig.feed("n")
        assert await rig.get("/api/board", headers={"Accept-Encoding": "identity"}) == first
        assert "Content-Encoding" not in rig.headers

    monkeypatch.setattr(fleet_summary, "CACHE_TIME", 600.0)
    run(scenario)
