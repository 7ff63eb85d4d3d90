"""Lowers the daemon's OOM score, which counts every resident page of the pool."""

import contextlib
from pathlib import Path

_ADJUSTMENT_FILE = Path("/proc/self/oom_score_adj")
# The first needs CAP_SYS_RESOURCE. At -1000, even a daemon that leaked memory could not be killed.
_ADJUSTMENTS = (-900, 0)


def lower_oom_score() -> None:
    """Sets the lowest of `_ADJUSTMENTS` that the kernel permits. A negative adjustment is the
    administrator's choice, and is kept."""
    for adjustment in _ADJUSTMENTS:
        with contextlib.suppress(OSError):
            if int(_ADJUSTMENT_FILE.read_text()) >= 0:
                _ADJUSTMENT_FILE.write_text(str(adjustment))
