"""Creating, listing, opening and deleting the snapshots of a session."""

import time
import uuid

from pmfs.fs.snapshots.snapshots import Snapshot
from pmfs.fs.volume import Volume
from pmfs.library.session import Session

_PAUSE_SECONDS = 0.0001


class _SnapshotVolume(Volume):
    """A read-only volume with the namespace of one snapshot and the resources of its pool."""

    def __init__(self, parent: Session, name: bytes) -> None:
        self._live = live = parent.volume
        self.namespace = view = live.snapshots.open_view(name)
        self.engine, self.read_only, self.recovery, self.closed = view.engine, True, None, False
        self.uuid = uuid.uuid5(live.uuid, str(view.engine.snapshot.number))
        self.media, self.members, self.path = live.media, live.members, live.path
        self.size_bytes, self.data_checksums = live.size_bytes, live.data_checksums
        self.pins, self.snapshots, self.views = live.pins, live.snapshots, live.views
        self.growth_lock = live.growth_lock
        # The volume closes this view itself, because the garbage collector clears the weak
        # reference to the view's session and may then close the pool first.
        self.views.add(self)

    def fileno(self) -> int:
        return self._live.fileno()

    def require_linked_file(self) -> None:
        self._live.require_linked_file()

    def close(self) -> None:
        with self.namespace.lock:
            if not self.closed:
                self.closed = True
                self.namespace.release_all()
                self.engine.close()
                self.views.discard(self)

    def collect_pins(self) -> None:
        pass

    def disown(self) -> None:
        self.closed = True


def create_snapshot(session: Session, name: bytes) -> None:
    session.run_unlocked(session.volume.engine.require_writable)
    session.run_unlocked(session.volume.collect_pins)
    session.run_locked(lambda _: session.volume.snapshots.create(name))


def delete_snapshot(session: Session, name: bytes) -> None:
    session.run_unlocked(session.volume.engine.require_writable)
    session.run_unlocked(session.volume.collect_pins)
    session.run_locked(lambda _: session.volume.snapshots.delete(name))
    steps = session.volume.snapshots.sweep()
    while not session.run_locked(lambda _: next(steps, True)):
        time.sleep(_PAUSE_SECONDS)  # lets a waiting thread acquire the lock


def list_snapshots(session: Session) -> list[Snapshot]:
    snapshots = session.volume.snapshots
    return session.run_locked(lambda _: list(map(snapshots.describe, snapshots.list_names())))


def open_session(session: Session, name: bytes) -> Session:
    def create_child(_: object) -> Session:
        child = Session(_SnapshotVolume(session, name))
        child.parent = session
        session.children.add(child)
        return child

    return session.run_locked(create_child)
