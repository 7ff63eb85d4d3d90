"""Lists the workloads of the quick run, the full run and the run with omissions."""

import random
from dataclasses import replace

from pmfs.crash.operation import Workload
from pmfs.crash.workloads import (
    basics,
    clients,
    containers,
    host,
    logs,
    losses,
    mirrors,
    operations,
    races,
    regions,
    sharing,
    space,
)
from pmfs.engine.media import Persistence

_RACE_ROUNDS = 31
# Together these need an msync of the first page, of the last page, and of a dead client's stores.
_ALWAYS_BY_MSYNC = ("mkfs", "remount", "shards-crossed", "client-page-dies-7", "mapped-fsync")
# Without data checksums, pages are copied by another routine and appends are stored in place.
_ALSO_WITHOUT_CHECKSUMS = ("overwrite-part", "append", "append-across", "small-writes")


def use_msync(workload: Workload) -> Workload:
    return replace(workload, name=f"{workload.name}@msync", persistence=Persistence.MSYNC)


def omit_checksums(workload: Workload) -> Workload:
    return replace(workload, name=f"{workload.name}@plain", data_checksums=False)


def list_targeted_workloads() -> list[Workload]:
    """Returns the workloads that together depend on every flush and fence."""
    groups = (
        *(
            operations.create_single_workloads,
            basics.create_known_bug_workloads,
            logs.create_log_workloads,
            basics.create_table_workloads,
            logs.create_writer_workloads,
            basics.create_pool_workloads,
            basics.create_second_crash_workloads,
        ),
        *(
            basics.create_small_file_workloads,
            basics.create_attribute_workloads,
            basics.create_full_pool_workloads,
            basics.create_transaction_workloads,
            regions.create_targeted,
        ),
        containers.create_targeted,
        *(space.create_targeted, clients.create_targeted, losses.create_targeted),
        *(sharing.create_targeted, mirrors.create_targeted),
    )
    workloads = [workload for group in groups for workload in group()]
    return [
        *workloads,
        *(omit_checksums(w) for w in workloads if w.name in _ALSO_WITHOUT_CHECKSUMS),
    ]


def list_all_workloads(seed: int) -> list[Workload]:
    base = list_targeted_workloads()
    extended = [
        *regions.create_extended(),
        *space.create_extended(),
        *clients.create_extended(),
        *containers.create_extended(),
        *losses.create_extended(),
        *host.create_extended(operations.OPERATIONS),
        *sharing.create_extended(operations.OPERATIONS),
        *logs.create_concurrent_commit_workloads(),
    ]
    single_pool = [workload for workload in base + extended if not workload.is_mirrored]
    variants = [*extended, *map(use_msync, single_pool)]
    groups_without_checksums = (
        operations.create_single_workloads,
        basics.create_known_bug_workloads,
        logs.create_writer_workloads,
        basics.create_second_crash_workloads,
        basics.create_small_file_workloads,
    )
    variants += [
        omit_checksums(workload) for group in groups_without_checksums for workload in group()
    ]
    variants += [*mirrors.create_extended(base), *map(use_msync, mirrors.create_targeted())]
    seeded = (
        *operations.create_random_workloads(seed, 100),
        *races.create_races(seed, _RACE_ROUNDS),
    )
    named = {w.name: w for w in (*base, *variants, *seeded, *operations.create_pair_workloads())}
    return list(named.values())


def list_quick_workloads(seed: int) -> list[Workload]:
    """Returns the targeted workloads, and a sample of the others that `seed` chooses."""
    base = list_targeted_workloads()
    rng = random.Random(seed)
    candidates = [
        workload for workload in base if not workload.is_mirrored and not workload.second_crashes
    ]
    msync_workloads = [workload for workload in candidates if workload.name in _ALWAYS_BY_MSYNC]
    msync_workloads += rng.sample(
        [workload for workload in candidates if workload not in msync_workloads], 5
    )
    seeded = (
        *races.sample_races(seed),
        *operations.create_random_workloads(seed, 1),
        *rng.sample(list(operations.create_pair_workloads()), 20),
    )
    return [*base, *map(use_msync, msync_workloads), *seeded]
