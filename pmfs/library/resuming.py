"""Opens a pool that this process has closed, but that views of its mappings still keep in use."""

import errno
import os
import threading

from pmfs.base.arguments import PathArgument
from pmfs.engine.media import Persistence
from pmfs.library.session import Session, get_open_sessions

_lock = threading.RLock()


def resume_session(path: PathArgument, *, read_only: bool, require_durable: bool) -> Session | None:
    """Returns the dormant session of the pool at `path`, or None if it must be opened anew."""
    sessions = [session for session in get_open_sessions() if session.is_dormant]
    if not sessions:
        return None
    with _lock:
        for session in sessions:
            volume = session.volume
            if (
                not session.is_dormant
                or session.closed_reason
                or not _check_member_path(session, path)
            ):
                continue
            if volume.read_only:
                if not read_only:
                    _detach_windows(session)
            elif not (require_durable and Persistence.EMULATED in volume.media.persistences):
                session.is_dormant, volume.recovery = False, None
                if read_only and volume.engine.is_writable:
                    session.suspends_changes = True
                    volume.engine.refuse_changes(errno.EROFS)
                return session
    return None


def _check_member_path(session: Session, path: PathArgument) -> bool:
    """Returns whether `path` names one of the files or devices of the pool of `session`."""
    try:
        status = os.stat(path)
    except OSError:
        return False
    members = session.volume.members.used
    return any(os.path.samestat(status, os.fstat(member.fd)) for member in members)


def _detach_windows(session: Session) -> None:
    """Replaces the mapped pages of `session` with private copies, and closes it.

    A read-only volume pins nothing, so a writer could otherwise reuse those pages.
    """
    for reference in session.windows.copy():
        if window := reference():
            window.detach()
    session.close()
