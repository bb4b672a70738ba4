"""Who may act from the page: the operator's password, the limit on guessing it, and those who have given it."""

import hashlib
import hmac
import secrets
import time
from collections import deque
from collections.abc import Callable

WINDOW = 60.0
GUESSES_EACH, GUESSES_IN_ALL = 5, 30
"""Wrong passwords in a window, from one address and from all."""
LIFETIME = 12 * 3600.0
MOST_SESSIONS = 256


def _digest(secret: str) -> bytes:
    """Secrets are compared only as digests, so the time taken says nothing of their text or their length."""
    return hashlib.sha256(secret.encode(errors="surrogatepass")).digest()


class TooManyGuessesError(Exception):
    def __init__(self, wait: float) -> None:
        self.wait = wait


class Sessions:
    """The limit holds only for signing in, so someone who is guessing cannot stop an operator who is on watch."""

    def __init__(self, password: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._password, self._clock = _digest(password), clock
        self._wrong: deque[tuple[float, str]] = deque(maxlen=GUESSES_IN_ALL)
        self._open: dict[bytes, tuple[str, float]] = {}

    def sign_in(self, name: str, password: str, address: str) -> str | None:
        """A token, or None for a wrong password. Over the limit it raises, and the password is not looked at."""
        now = self._clock()
        recent = [(when, who) for when, who in self._wrong if when > now - WINDOW]
        own = [guess for guess in recent if guess[1] == address]
        for guesses, most in ((own, GUESSES_EACH), (recent, GUESSES_IN_ALL)):
            if len(guesses) >= most:
                raise TooManyGuessesError(guesses[0][0] + WINDOW - now)
        if not hmac.compare_digest(_digest(password), self._password):
            self._wrong.append((now, address))
            return None
        if len(self._open) >= MOST_SESSIONS:
            del self._open[next(iter(self._open))]
        token = secrets.token_urlsafe(32)
        self._open[_digest(token)] = name, now + LIFETIME
        return token

    def operator(self, token: str) -> str | None:
        """The name that was given with the password."""
        name, ends = self._open.get(_digest(token), ("", -float("inf")))
        return name if self._clock() < ends else None

    def sign_out(self, token: str) -> None:
        self._open.pop(_digest(token), None)
