"""The routes by which an operator signs in, and acknowledges, shelves and unshelves alarms.

There is no cookie: the page sends its token in a header, so a browser adds nothing to another site's request. Nor can
such a request spend the allowance of guesses, since it must be JSON, which needs a preflight that is never granted.
"""

import asyncio
import logging
import math
from collections.abc import Callable
from typing import Annotated, Literal, TypeVar

from aiohttp import web
from pydantic import AwareDatetime, BaseModel, Field, StringConstraints, ValidationError

from navwatch.errors import explain
from navwatch.runtime.logs import Throttle, log
from navwatch_protocol.messages import LONGEST_SHELF, Command
from navwatch_protocol.model import Name

from . import replies
from .replies import refusal
from .service_parts import ServiceParts
from .sessions import Sessions, TooManyGuessesError

TOKEN_HEADER = "X-Navwatch-Token"  # not `Authorization`, which a reverse proxy may want for itself
MOST_ALARMS = 200  # in one command
MOST_REQUEST_BYTES = 64 * 1024
Body = TypeVar("Body", bound=BaseModel)


class _Credentials(BaseModel):
    name: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=64)]
    password: str


class _SeenAlarm(BaseModel):
    """An alarm as the operator saw it."""

    node: Name
    subject: Name
    seq: int


class _BulkCommand(BaseModel):
    command: Literal["acknowledge", "shelve", "unshelve"]
    alarms: list[_SeenAlarm] = Field(min_length=1, max_length=MOST_ALARMS)
    duration: float = Field(3600.0, gt=0, le=LONGEST_SHELF)  # s; of a shelf
    time: AwareDatetime | None = None  # when it was given


class OperatorRoutes:
    def __init__(self, service: ServiceParts, password: str | None, changed: Callable[[], None]) -> None:
        self._service, self._changed = service, changed
        self._sessions = None if password is None else Sessions(password)
        self._throttle = Throttle(each=5, total=30)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/sign-in", self._sign_in),
            web.post("/api/sign-out", self._sign_out),
            web.post("/api/command", self._command),
        ]

    def _admit(self, request: web.Request) -> Sessions:
        if self._sessions is None:
            raise refusal(web.HTTPForbidden, "The page is read-only, since no http.password is set.")
        if request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin":
            raise refusal(web.HTTPForbidden, "Requests from other sites are refused.")
        if request.content_type != "application/json":
            raise refusal(web.HTTPUnsupportedMediaType, "The request must be application/json.")
        return self._sessions

    async def _sign_in(self, request: web.Request) -> web.StreamResponse:
        sessions, address = self._admit(request), request.remote or ""
        given = await _read(request, _Credentials)
        if not given.name.isprintable():
            raise refusal(web.HTTPBadRequest, "name: it must have only printable characters")
        try:
            token = sessions.sign_in(given.name, given.password, address)
        except TooManyGuessesError as error:
            wait = math.ceil(error.wait)
            reason = f"Too many wrong passwords. Try again in {wait} s."
            raise refusal(web.HTTPTooManyRequests, reason, {"Retry-After": str(wait)}) from None
        if token is None:
            if self._throttle.allows(address):
                log(logging.WARNING, "wrong_password", "a wrong password was given on the page", address=address)
            raise refusal(web.HTTPForbidden, "That is not the operator's password.")
        if self._throttle.allows((address, given.name)):
            log(logging.INFO, "signed_in", "an operator signed in on the page", by=given.name, address=address)
        return replies.json({"name": given.name, "token": token})

    async def _sign_out(self, request: web.Request) -> web.StreamResponse:
        self._admit(request).sign_out(request.headers.get(TOKEN_HEADER, ""))
        return replies.json({})

    async def _command(self, request: web.Request) -> web.StreamResponse:
        """Carry out a command on each of its alarms. One that has changed is refused, and the others are done."""
        # Not 401, which a browser would take for a challenge from a proxy in front.
        if (by := self._admit(request).operator(request.headers.get(TOKEN_HEADER, ""))) is None:
            raise refusal(web.HTTPForbidden, "Sign in first.")
        command, refused = await _read(request, _BulkCommand), []
        for seen in command.alarms:
            try:
                self._obey(command, seen, by)
            except ValueError as error:
                refused.append({"node": seen.node, "subject": seen.subject, "reason": str(error)})
            await asyncio.sleep(0)
        self._changed()
        return replies.json({"done": len(command.alarms) - len(refused), "refused": refused})

    def _obey(self, command: _BulkCommand, seen: _SeenAlarm, by: str) -> None:
        if not self._service.started or (node := self._service.fleet.nodes.get(seen.node)) is None:
            raise ValueError("there is no such node")
        fields = command.model_dump(exclude={"alarms"})
        self._service.obey(node, Command(**fields, subject=seen.subject, seq=seen.seq, by=by))


async def _read(request: web.Request, form: type[Body]) -> Body:
    try:
        return form.model_validate_json(await request.read())
    except ValidationError as error:
        raise refusal(web.HTTPBadRequest, explain(error)) from None
