"""A signal handler may raise at any point. The pool must remain valid whether or not the call
commits."""

import contextlib
import itertools
import stat
import sys

import pytest

from pmfs.check.checker import check_image
from pmfs.engine.media import Media
from pmfs.fs.admin.mkfs import format_media
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.volume import Volume
from tests.support.compiled import wrap_engine_calls

FILE, OWNER = stat.S_IFREG | 0o644, Creator(0, 0)


def write_through_a_handle(namespace, ino):
    handle = namespace.open(ino)
    namespace.engine.write(handle, b"data", 0)
    namespace.close(ino, handle)


def remove_while_open(namespace, ino):
    handle = namespace.open(ino)
    namespace.unlink(ROOT, b"a")
    namespace.close(ino, handle)


CALLS = {
    "symlink": lambda namespace, _: namespace.symlink(ROOT, b"s", b"target", OWNER),
    "set_xattr": lambda namespace, ino: namespace.set_xattr(ino, b"user.x", b"value"),
    "rename": lambda namespace, _: namespace.rename(ROOT, b"a", ROOT, b"b"),
    "write": write_through_a_handle,
    "orphan": remove_while_open,
}


def run_with_interrupt(point, exception_type, call, *arguments):
    """Runs `call`, and raises `exception_type` at the call or C return with index `point`, where
    Python could run a signal handler. Returns false if `call` ends before that point."""
    points = itertools.count()

    def profile(_frame, event, _argument):
        if event in ("call", "c_return") and next(points) == point:
            raise exception_type

    with contextlib.suppress(exception_type):
        sys.setprofile(profile)
        try:
            call(*arguments)
        finally:
            sys.setprofile(None)
    return next(points) > point


# A handler for SIGALRM commonly raises TimeoutError, which is an OSError.
@pytest.mark.parametrize("exception_type", [KeyboardInterrupt, TimeoutError])
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_interrupt_at_any_point_leaves_a_valid_pool(name, exception_type, monkeypatch):
    wrap_engine_calls(monkeypatch)
    image = bytearray(1 << 20)
    media = Media.from_buffer(image)
    format_media(media, 256)
    with Volume(media) as volume:
        ino = volume.namespace.create(ROOT, b"a", FILE, OWNER).ino
        volume.namespace.create(ROOT, b"b", FILE, OWNER)
    initial_image = bytes(image)

    for point in itertools.count():
        image[:] = initial_image
        with Volume(media) as volume:
            namespace = volume.namespace
            was_reached = run_with_interrupt(point, exception_type, CALLS[name], namespace, ino)
            # These calls reuse any page that was wrongly freed, and modify the file again.
            namespace.symlink(ROOT, b"later", b"target", OWNER)
            with contextlib.suppress(FileNotFoundError):
                write_through_a_handle(namespace, namespace.lookup(ROOT, b"a").ino)
        report = check_image(image)
        assert report.problems == [], f"interrupted at point {point}"
        if not was_reached:
            assert point > 10
            assert not report.needs_recovery
            break
