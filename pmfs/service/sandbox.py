"""Applies a client's security modules to its requests, by `pmfs.base.access_probes`.

Every client is probed, because the kernel does not show whether a thread is in a Landlock domain.
NoNewPrivs is no evidence: a thread with CAP_SYS_ADMIN in any user namespace does not need it.
"""

import errno
from collections.abc import Callable

from pmfs.base.access_probes import NO_RIGHTS, AccessRight, ProbeDirectory
from pmfs.client.protocol import Message
from pmfs.service.pool_access import PoolAccess

_READ_RIGHTS = AccessRight.READ_FILE | AccessRight.READ_DIR
# A commit cannot ask for a probe, and the file that a step creates may exist by then. So these are
# probed together.
_REPLACE_RIGHTS = (
    AccessRight.WRITE_FILE | AccessRight.TRUNCATE | AccessRight.MAKE_REG | AccessRight.REMOVE_FILE
)


class ProofRequiredError(Exception):
    """The request has changed nothing. The client must give the proof that `reply` describes, and
    then repeat the request."""

    def __init__(self, reply: Message) -> None:
        self.reply = reply


class Sandbox:
    """The rights of one connection on the directory that it passed, and on everything below it."""

    def __init__(self, create_probe_directory: Callable[[], ProbeDirectory]) -> None:
        self._create_probe_directory = create_probe_directory
        self._probe_directories: list[ProbeDirectory] = []
        self._probed_rights = self._granted_rights = NO_RIGHTS

    def require_rights(self, rights: AccessRight) -> None:
        """Raises ProofRequiredError if one of `rights` is not yet probed, and EACCES if its probe
        did not arrive. Each right is probed once."""
        if rights in self._granted_rights:
            return
        if unprobed_rights := rights & ~self._probed_rights:
            if AccessRight.WRITE_FILE in unprobed_rights:
                unprobed_rights |= _REPLACE_RIGHTS & ~self._probed_rights
            self._probed_rights |= unprobed_rights
            self._probe_directories.append(directory := self._create_probe_directory())
            name = directory.name.decode()
            raise ProofRequiredError({"proof": "probes", "name": name, "rights": unprobed_rights})
        for directory in self._probe_directories:
            self._granted_rights |= directory.granted_rights
        if denied_rights := rights & ~self._granted_rights:
            message = f"A security module denies {denied_rights.name} on the given directory"
            raise OSError(errno.EACCES, message)


class AppArmorSandbox:
    """The rights of a client that an AppArmor profile confines. A profile can deny any path below a
    directory that it allows, so probes prove nothing. The client gets only the access that it has
    to the pool's file, through which it could bypass the profile anyway."""

    def __init__(self, get_pool_access: Callable[[], PoolAccess]) -> None:
        self._get_pool_access = get_pool_access
        self._has_requested_proof = False

    def require_rights(self, rights: AccessRight) -> None:
        if not self._has_requested_proof:
            self._has_requested_proof = True
            raise ProofRequiredError({"proof": "pool"})
        if rights in _READ_RIGHTS:
            self._get_pool_access().require_read("read through the daemon under AppArmor")
        else:
            self._get_pool_access().require_write("write through the daemon under AppArmor")
