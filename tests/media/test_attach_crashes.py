"""After a power failure during `pmfs mirror attach`, the pool opens and the command can be
repeated."""

import contextlib
import random

import pytest

import pmfs
from pmfs.check.scrub import scrub_pool
from pmfs.crash.recording.images import ImageGenerator
from pmfs.crash.recording.trace import Expectation, Fence, Flush, Store
from pmfs.engine.media import Media, Persistence
from pmfs.fs.admin.mirror import attach_mirror, fill_mirror
from pmfs.fs.volume import Volume
from pmfs.pool.superblock_records import create_label
from tests.media.pool_helpers import (
    DATA_A,
    MIB,
    get_mirror_status,
    ignore_progress,
    read_file,
    read_from_replica,
    write_file,
)


def trace_attach(paths):
    """Returns the initial image and the trace of attaching a mirror.

    The image is the concatenation of both files. Each file has separate fences, as two disks do.
    """
    initial_image = paths[0].read_bytes() + bytes(MIB)
    image, events = memoryview(bytearray(initial_image)), [Expectation(0, "attach", [], False)]

    def create_observed_media(replica_index):
        def record_event(is_fence, site, offset, size):
            offset += replica_index * MIB
            stored = [Store(site, offset, bytes(image[offset : offset + size]))]
            events.extend(
                [Fence(replica_index, site)]
                if is_fence
                else [*stored, Flush(replica_index, site, offset, size)]
            )
            return 0

        media = Media.from_buffer(image[replica_index * MIB : (replica_index + 1) * MIB])
        media.set_observer(record_event)
        return media

    with (
        contextlib.closing(create_observed_media(0)) as source,
        contextlib.closing(create_observed_media(1)) as target,
    ):
        volume = Volume(source)
        fill_mirror(volume, source, target, create_label(paths), ignore_progress)
        volume.abandon()
    return initial_image, events


@pytest.mark.parametrize("data_checksums", [False, True])
@pytest.mark.parametrize("sample_fraction", [0.1, pytest.param(1, marks=pytest.mark.slow)])
def test_pool_opens_and_attaches_after_every_crash(scratch_dir, data_checksums, sample_fraction):
    paths, rng = [scratch_dir / "first", scratch_dir / "second"], random.Random(0)
    with pmfs.Pool.create(paths[0], MIB, data_checksums=data_checksums) as pool:
        write_file(pool, "a", DATA_A)
    initial_image, events = trace_attach(paths)
    with ImageGenerator(initial_image, Persistence.DAX, rng, samples=2) as crashes:
        for crash in (
            crash for crash in crashes.generate_images(events) if rng.random() < sample_fraction
        ):
            for opened_path in paths[::-1]:
                with crash.build() as image:
                    paths[0].write_bytes(image[:MIB])
                    paths[1].write_bytes(image[MIB:])
                allowed_errors = [pmfs.PoolError] if opened_path == paths[1] else []
                with (
                    contextlib.suppress(*allowed_errors),
                    pmfs.Pool.open(opened_path, degraded=bool(allowed_errors)) as pool,
                ):
                    assert read_file(pool, "a") == DATA_A, crash.where
            attach_mirror(*map(str, paths), ignore_progress, force=True)
            assert (read_from_replica(paths[1], "a"), get_mirror_status(paths[0])["state"]) == (
                DATA_A,
                "whole",
            ), crash.where
            assert all(
                scrub_pool(path).damaged == scrub_pool(path).problems == [] for path in paths
            )
