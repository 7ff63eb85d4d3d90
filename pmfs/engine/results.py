"""Converts the negative results of C calls to exceptions."""

import errno
import weakref
from typing import Protocol

from pmfs.engine import lib
from pmfs.errors import ConflictError, create_damage_error, create_os_error

_DAMAGE_MESSAGES = {
    errno.EUCLEAN: str(create_damage_error().strerror),
    errno.EBADMSG: "Data does not match its checksum; run pmfs scrub",
    errno.EHWPOISON: "The media has lost a page of the pool; run pmfs scrub",
}


class FaultRecorder(Protocol):
    def record_faults(self) -> None: ...


# These are notified of damage, EIO and ENOSPC in any pool, since the cause may be a fault in
# theirs.
fault_recorders: weakref.WeakSet[FaultRecorder] = weakref.WeakSet()


def check_result(result: int) -> int:
    """Returns `result` if it is not negative, and otherwise raises the corresponding OSError."""
    if result >= 0:
        return result
    if -result in _DAMAGE_MESSAGES or -result in (errno.EIO, errno.ENOSPC):
        for recorder in list(fault_recorders):
            recorder.record_faults()
    if -result in _DAMAGE_MESSAGES:
        raise OSError(errno.EIO, _DAMAGE_MESSAGES[-result])
    if result == lib.RESULT_VERSION_CHANGED:
        raise ConflictError(errno.EAGAIN, "A file that the transaction read has changed")
    if result == lib.RESULT_DATA_LOST:
        raise OSError(errno.EIO, "This range of the file is recorded as lost; overwrite it")
    if result == -errno.ETXTBSY:
        raise OSError(errno.ETXTBSY, "The pages to be truncated are mapped directly for writing")
    if result <= lib.FIRST_INTERNAL_RESULT:
        raise OSError(errno.EIO, f"The engine returned the unhandled internal result {result}")
    raise create_os_error(-result)
