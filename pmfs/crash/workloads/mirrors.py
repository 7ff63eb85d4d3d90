"""The workloads of a mirror, whose replicas lose their stores independently."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from pmfs.crash.model.arguments import PAGE_BYTES
from pmfs.crash.operation import Workload, create_step
from pmfs.crash.workloads.setups import ONE_FILE, REMOUNT, create_workload

_WRITTEN = (*ONE_FILE, create_step("write", "/a", 0, 2 * PAGE_BYTES))
# Steps that a mirror does not support: another format, or a direct mapping.
_UNMIRRORED_STEPS = {"mkfs", "upgrade", "pin", "store", "unpin", "leave_live_log"}


def _add_mirror(workload: Workload) -> Workload:
    return replace(workload, name=f"{workload.name}@mirror", is_mirrored=True, data_checksums=True)


def create_targeted() -> Iterator[Workload]:
    yield _add_mirror(
        create_workload("mirror-overwrite", _WRITTEN, create_step("write", "/a", 100, PAGE_BYTES))
    )
    # Enough second crashes to find a transaction log that is live in one replica and retired in the
    # other.
    yield _add_mirror(
        create_workload(
            "mirror-chmod", ONE_FILE, create_step("chmod", "/a", 0o600), second_crashes=4
        )
    )
    yield _add_mirror(
        create_workload("mirror-grow", ONE_FILE, create_step("grow"), *REMOUNT, spare_pages=64)
    )


def create_extended(workloads: Iterable[Workload]) -> Iterator[Workload]:
    for workload in workloads:
        names = {step.name for step in (*workload.setup[1:], *workload.steps)}
        if not (names & _UNMIRRORED_STEPS or workload.setup[0].arguments or workload.is_mirrored):
            yield _add_mirror(workload)
