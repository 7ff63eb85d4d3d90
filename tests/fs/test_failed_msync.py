import errno
import stat

import pytest

from pmfs.check.checker import check_image
from pmfs.engine.media import Media, Persistence
from pmfs.fs.admin.mkfs import format_media
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.volume import Volume
from tests.support.library import expect_errno

FILE = stat.S_IFREG | 0o644
CHANGES = {
    "write": lambda volume, handle: volume.engine.write(handle, b"new", 0),
    "truncate": lambda volume, handle: volume.engine.truncate(handle, 0),
    "create": lambda volume, _: volume.namespace.create(ROOT, b"b", FILE, Creator(0, 0)),
}


@pytest.mark.parametrize("successful_fence_count", [0, 1])
@pytest.mark.parametrize("first_change", CHANGES)
def test_pool_rejects_changes_after_a_failed_msync(first_change, successful_fence_count):
    image = bytearray(1 << 20)
    media = Media.from_buffer(image, Persistence.MSYNC)
    format_media(media, 256)
    volume = Volume(media)
    handle = volume.namespace.open(volume.namespace.create(ROOT, b"a", FILE, Creator(0, 0)).ino)
    volume.engine.write(handle, b"old", 0)

    results = [errno.ENOSPC] + [0] * successful_fence_count
    media.set_observer(lambda is_fence, *_: results.pop() if is_fence and results else 0)
    with expect_errno(errno.EIO):
        CHANGES[first_change](volume, handle)

    # Later msync calls succeed, but the kernel has discarded the failed writes.
    image_after_failure = bytes(image)
    for change in CHANGES.values():
        with expect_errno(errno.EIO):
            change(volume, handle)
    assert volume.engine.read(handle, 10, 0) == b"old"
    volume.close()
    assert image == image_after_failure
    report = check_image(image)
    assert (report.problems, report.needs_recovery) == ([], True)
