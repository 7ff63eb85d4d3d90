"""The checks of `pmfs doctor`: `machine` checks the kernel and the CPU, and `pool` one pool."""

from dataclasses import dataclass
from typing import Literal

# With "lack" pmfs works, but is slower or guarantees less. With "fault" it does not work.
Status = Literal["ok", "lack", "fault"]


@dataclass(frozen=True)
class Finding:
    name: str
    status: Status
    detail: str
    remedy: str | None = None
