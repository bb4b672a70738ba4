"""The HTTP server: metrics, probes and the live page. All but the operator's routes only read."""

import asyncio
import time

from aiohttp import web

from navwatch.errors import InputError
from navwatch.monitor.view import wire_form
from navwatch.report import console
from navwatch.runtime.housekeeping.incidents import vehicle_of
from navwatch.runtime.store import journal_query
from navwatch.settings import split_listen

from . import replies
from .fleet_summary import FleetSummary
from .metrics import Metrics, incident_samples
from .operator_routes import MOST_REQUEST_BYTES, OperatorRoutes
from .service_parts import ServiceParts, stores_ok

SUMMARY_FIELDS = {"node", "t", "time", "health", "off", "unwatched", "alarms", "incident", "notes"}  # of a status
UNHEALTHY_AGE = 30.0  # s; the service is unhealthy when its housekeeping has stopped for this long


class WebServer:
    def __init__(self, service: ServiceParts) -> None:
        """Raises InputError if the operator's password cannot be read."""
        self._service, self._metrics = service, Metrics(service.dispatcher.latency, service.housekeeping)
        self._scraping, self._reading = asyncio.Lock(), asyncio.Lock()
        password = service.settings.http.operator_password()
        self._summary, self._assets = FleetSummary(service, operable=password is not None), console.assets()
        app = web.Application(client_max_size=MOST_REQUEST_BYTES)
        routes = {
            "/": self._asset,
            "/console/{file}": self._asset,
            "/metrics": self._scrape,
            "/ready": self._ready,
            "/healthy": self._healthy,
            "/api/board": self._fleet_summary,
            "/api/history": self._history,
            "/api/nodes": self._nodes,
            "/api/node": self._node,
        }
        app.add_routes(web.get(path, handler) for path, handler in routes.items())
        app.add_routes(OperatorRoutes(service, password, self._summary.expire).routes())
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)

    async def start(self, listen: str) -> int:
        """Listen, and return the port."""
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, *split_listen(listen)).start()
        except OSError as error:
            raise InputError(f"http.listen: cannot listen on {listen}: {error.strerror or error}") from None
        return int(self._runner.addresses[0][1])

    async def close(self) -> None:
        await self._runner.cleanup()

    async def _asset(self, request: web.Request) -> web.StreamResponse:
        if (asset := self._assets.get(request.match_info.get("file", console.PAGE))) is None:
            raise replies.refusal(web.HTTPNotFound, "no such file")
        return web.Response(body=asset.body, content_type=asset.content_type, charset="utf-8", headers=replies.HEADERS)

    async def _ready(self, _: web.Request) -> web.StreamResponse:
        if not self._service.started or self._service.housekeeping.restoring:
            return web.Response(status=503, text="compiling and restoring state\n")
        if not self._service.connection.up.is_set():
            return web.Response(status=503, text="not connected to the broker\n")
        return web.Response(text="ready\n")

    async def _healthy(self, _: web.Request) -> web.StreamResponse:
        stuck = self._service.started and time.monotonic() - self._service.housekeeping.last > UNHEALTHY_AGE
        return web.Response(status=503, text="stuck\n") if stuck else web.Response(text="healthy\n")

    async def _scrape(self, request: web.Request) -> web.StreamResponse:
        service = self._service
        stores = {'{store="journal"}': service.outbox.database, '{store="checkpoints"}': service.housekeeping.database}
        own: dict[str, dict[str, float]] = {
            "nodes": {"": len(service.fleet.nodes)},
            "nodes_refused": {"": len(service.dispatcher.refused())},
            "stray_messages_total": {f'{{reason="{reason}"}}': n for reason, n in service.fleet.strays.items()},
            "broker_connected": {"": service.connection.up.is_set()},
            "broker_connections_total": {"": service.connection.connections},
            "queue_bytes": {"": service.dispatcher.inbox.size},
            "outbox_events": {"": len(service.outbox)},
            "store_ok": {labels: store.ok for labels, store in stores.items()},
            "store_corrupt_total": {labels: store.set_aside for labels, store in stores.items()},
            "log_lines_suppressed_total": {"": service.throttle.suppressed},
        }
        own |= incident_samples(service.incidents, service.nodes())
        async with self._scraping:
            body = await self._metrics.render(service.nodes(), own)
        response = web.StreamResponse(headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})
        response.content_length = sum(map(len, body))
        await response.prepare(request)
        for start in range(0, len(body) if request.method == "GET" else 0, 256):
            await response.write(b"".join(body[start : start + 256]))
            await asyncio.sleep(0)
        return response

    async def _fleet_summary(self, request: web.Request) -> web.StreamResponse:
        zipped = "gzip" in request.headers.get("Accept-Encoding", "")
        headers = replies.HEADERS | ({"Content-Encoding": "gzip"} if zipped else {})
        return web.Response(body=self._summary.body(zipped=zipped), content_type="application/json", headers=headers)

    async def _history(self, request: web.Request) -> web.StreamResponse:
        before, name = request.query.get("before"), request.query.get("node")
        if before is not None and not (before.isdecimal() and len(before) < 19):
            raise replies.refusal(web.HTTPBadRequest, "before: expected the number of a row")
        if not self._service.started:
            raise replies.refusal(web.HTTPServiceUnavailable, "the service is still starting")
        node, directory = self._service.fleet.nodes.get(name or ""), self._service.settings.state.directory
        start, vehicle = None if before is None else int(before), vehicle_of(node) if node else name
        try:
            async with self._reading:  # However many ask, they take one thread.
                return replies.json(await asyncio.to_thread(journal_query.page, directory, start, name, vehicle))
        except InputError as error:
            raise replies.refusal(web.HTTPServiceUnavailable, str(error)) from None

    async def _nodes(self, _: web.Request) -> web.StreamResponse:
        """Each node's last status in brief, with its alarms in full, and the open incidents."""
        service = self._service
        summaries = (service.housekeeping.summaries.get(node.name) for node in service.nodes())
        nodes = [summary.model_dump(include=SUMMARY_FIELDS) for summary in summaries if summary]
        incidents = [incident.model_dump() for incident in service.incidents.standing.values() if incident.active]
        own = {"connected": service.connection.up.is_set(), "stores_ok": stores_ok(service)}
        return replies.json(own | {"refused": service.dispatcher.refused(), "nodes": nodes, "incidents": incidents})

    async def _node(self, request: web.Request) -> web.StreamResponse:
        node = self._service.fleet.nodes.get(request.query.get("name", "")) if self._service.started else None
        if node is None:
            raise replies.refusal(web.HTTPNotFound, "no such node")
        history = self._service.housekeeping.histories.get(node.name)
        status = wire_form(self._service.housekeeping.status(node))
        return replies.json({"status": status, "history": history.as_json() if history else None})
