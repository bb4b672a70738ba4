"""Who may act from the page: the operator's password, the limit on guessing it, and those who have given it."""

import hashlib
import hmac
import secrets
import time
from collections import deque
from collections.abc import Callable

GUESS_WINDOW = 60.0  # s
MOST_GUESSES_EACH = 5  # wrong passwords in a window, from one address
MOST_GUESSES_IN_ALL = 30  # the same, from all addresses
SESSION_LIFETIME = 12 * 3600.0  # s
MOST_SESSIONS = 256


def _digest(secret: str) -> bytes:
    """Secrets are compared only as digests, so the time taken says nothing of their text or their length."""
    return hashlib.sha256(secret.encode(errors="surrogatepass")).digest()


class TooManyGuessesError(Exception):
    def __init__(self, wait: float) -> None:
        self.wait = wait  # s; until a guess is allowed again


class Sessions:
    """Signed-in operators. Only signing in is limited, so a guesser cannot stop an operator who is on watch."""

    def __init__(self, password: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._password, self._clock = _digest(password), clock
        # the time and address of each wrong password
        self._wrong: deque[tuple[float, str]] = deque(maxlen=MOST_GUESSES_IN_ALL)
        self._open: dict[bytes, tuple[str, float]] = {}  # by the token's digest: the operator, and when it ends

    def sign_in(self, name: str, password: str, address: str) -> str | None:
        """A token, or None for a wrong password. Over the limit it raises, and the password is not looked at."""
        now = self._clock()
        recent = [(when, who) for when, who in self._wrong if when > now - GUESS_WINDOW]
        own = [guess for guess in recent if guess[1] == address]
        for guesses, most in ((own, MOST_GUESSES_EACH), (recent, MOST_GUESSES_IN_ALL)):
            if len(guesses) >= most:
                raise TooManyGuessesError(guesses[0][0] + GUESS_WINDOW - now)
        if not hmac.compare_digest(_digest(password), self._password):
            self._wrong.append((now, address))
            return None
        if len(self._open) >= MOST_SESSIONS:
            del self._open[next(iter(self._open))]
        token = secrets.token_urlsafe(32)
        self._open[_digest(token)] = name, now + SESSION_LIFETIME
        return token

    def operator(self, token: str) -> str | None:
        """The name that was given with the password."""
        name, ends = self._open.get(_digest(token), ("", -float("inf")))
        return name if self._clock() < ends else None

    def sign_out(self, token: str) -> None:
        self._open.pop(_digest(token), None)
