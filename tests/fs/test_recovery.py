"""The state left by one crash must not cause data loss in the next."""

import os
import stat
import struct

from pmfs.engine import ffi, lib
from pmfs.engine.media import PAGE_BYTES, Media, crc32c
from pmfs.fs.admin.mkfs import format_media
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.volume import Volume


def test_stores_of_a_killed_process_are_synced_before_recovery(pool_path, monkeypatch):
    Volume.open(pool_path).abandon()
    crash_image, synced = pool_path.read_bytes(), []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append(os.pread(fd, len(crash_image), 0) == crash_image)
    )
    Volume.open(pool_path).close()
    assert synced == [True]


def test_torn_transaction_log_cannot_become_valid_later():
    image = bytearray(1 << 20)
    media = Media.from_buffer(image)
    format_media(media, 256)
    Volume(media).abandon()

    # The second log, with all but its timestamp, names the version that the next commit writes.
    before = bytes(image)
    volume = Volume(media)
    volume.namespace.set_attributes(ROOT, uid=7)
    volume.abandon()
    first_log = lib.FIRST_TX_LOG_PAGE * PAGE_BYTES
    (version,) = struct.unpack_from("<Q", image, first_log + 32)
    image[:] = before
    offset, timestamp = first_log + ffi.sizeof("struct tx_log"), 1 << 56 | 1
    checksum = crc32c(struct.pack("<IQ16xQ", 1, timestamp, version), offset // 8)
    media.store(offset, struct.pack("<IIQ16xQ", checksum, 1, 0, version))

    volume = Volume(media)
    volume.namespace.set_attributes(ROOT, uid=7)
    volume.abandon()
    # That log's next transaction has the same timestamp, and only this word reaches the media.
    media.store_word(offset + 8, timestamp)
    with Volume(media) as volume:
        assert volume.namespace.stat(ROOT).uid == 7


def test_recovered_files_share_transactions():
    """On a disk, each fence is an msync."""
    sizes, events = range(1, 3 * lib.TX_INLINE_VERSIONS + 2), []
    format_media(media := Media.from_buffer(bytearray(4 << 20)), 1024)
    volume, inos = Volume(media), []
    for size in sizes:
        inos.append(volume.namespace.create(ROOT, b"%d" % size, stat.S_IFREG, Creator(0, 0)).ino)
        volume.engine.write(volume.namespace.open(inos[-1]), b"x" * size, 0)
    media.set_observer(lambda is_fence, *_: events.append(is_fence) or 0)
    for replayed_count in len(sizes), 0:
        volume.abandon()
        volume = Volume(media)
        assert volume.recovery.replayed_entries == replayed_count
        assert [volume.namespace.stat(ino).size_bytes for ino in inos] == list(sizes)
    volume.abandon()
    assert sum(events) < len(sizes) / 2
