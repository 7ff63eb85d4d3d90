"""Decides whether, and after what delay, the supervisor starts another daemon."""

import errno
import signal
import time
from dataclasses import dataclass

from pmfs.base.messages import escape_unprintable, format_error

# A daemon has failed if it never served, or if it crashed by itself within this time.
_MIN_LIFETIME_SECONDS = 1
_MAX_CONSECUTIVE_FAILURES = 12
# The pool is busy while a client of `pmfs run` is stopped inside a call.
_BUSY_TIMEOUT_SECONDS = 30
# These can pass, as when the OOM killer has ended the daemon.
_RESOURCE_ERRORS = (errno.ENOMEM, errno.EAGAIN, errno.ENFILE, errno.ENOSPC)
_RESOURCE_DELAY_SECONDS = 0.1


@dataclass
class Outcome:
    """How one daemon has ended."""

    ready_time: float | None = None
    error: OSError | None = None
    exit_code: int | None = None  # negative for a signal; None if it was not a child

    @property
    def has_crashed(self) -> bool:
        return self.exit_code not in (None, -signal.SIGKILL)

    @property
    def startup_errno(self) -> int | None:
        return self.error.errno if self.error and self.ready_time is None else None

    def describe(self) -> str:
        if self.error:
            return f"has failed: {escape_unprintable(format_error(self.error))}"
        if self.exit_code is not None and self.exit_code < 0:
            return f"was ended by signal {-self.exit_code} ({signal.strsignal(-self.exit_code)})"
        return "has ended" if self.exit_code is None else f"has exited with status {self.exit_code}"


class RestartPolicy:
    def __init__(self) -> None:
        self._failure_count = 0
        self._outage_start_time = time.monotonic()

    def reset_failure_count(self) -> None:
        self._failure_count = 0

    def record_outcome(self, outcome: Outcome, *, is_stopping: bool) -> str | None:
        """Returns the reason why no daemon should follow `outcome`, or None if one should.
        `is_stopping` is whether a stop signal has arrived."""
        now = time.monotonic()
        if outcome.ready_time is not None:
            self._outage_start_time = now
            if not outcome.has_crashed or now - outcome.ready_time > _MIN_LIFETIME_SECONDS:
                self._failure_count = 0
                return None
        elif outcome.startup_errno == errno.EBUSY:
            may_wait = not is_stopping and now - self._outage_start_time < _BUSY_TIMEOUT_SECONDS
            return None if may_wait else "the pool stays in use"
        self._failure_count += 1
        is_repeated = self._failure_count >= _MAX_CONSECUTIVE_FAILURES
        return f"{self._failure_count} daemons in a row have failed" if is_repeated else None

    def get_delay_seconds(self, outcome: Outcome) -> float:
        lacks_resources = outcome.startup_errno in _RESOURCE_ERRORS
        return self._failure_count * _RESOURCE_DELAY_SECONDS if lacks_resources else 0
