"""pyfuse3's handlers for the changes that `metadata` does not get.

Those are the scripted calls of the event helper and the access probes, none of which is applied,
and a chmod of `.snapshots`.
"""

import stat

from pyfuse3 import EntryAttributes, RequestContext, SetattrFields

from pmfs.base.access_probes import MAKE_RIGHTS, NO_RIGHTS, AccessRight
from pmfs.fuse.access_probes import FIRST_PROBE_NODE
from pmfs.fuse.adapter.handlers import handler
from pmfs.fuse.snapshot_operations import SnapshotOperations


class Operations(SnapshotOperations):
    @handler
    def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._answer_call(parent_inode, name, ctx, MAKE_RIGHTS[stat.S_IFMT(mode)])

    @handler
    def mkdir(
        self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._answer_call(parent_inode, name, ctx, AccessRight.MAKE_DIR)

    @handler
    def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        self._answer_call(parent_inode, name, ctx, AccessRight.REMOVE_FILE)

    @handler
    def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        self._answer_call(parent_inode, name, ctx, AccessRight.REMOVE_DIR)

    @handler
    def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        if ctx.pid != self.event_script.helper_pid:
            self.access_probes.record_rename(parent_inode_old, name_old, parent_inode_new)
        source, target = (parent_inode_old, name_old), (parent_inode_new, name_new)
        self.event_script.acknowledge_call(source, target)

    @handler
    def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        if inode >= FIRST_PROBE_NODE:
            self.access_probes.record_probe(
                inode, AccessRight.TRUNCATE if fields.update_size else NO_RIGHTS
            )
        return self._chmod_snapshots(attr, fields)

    def _answer_call(
        self, parent: int, name: bytes, ctx: RequestContext, right: AccessRight
    ) -> EntryAttributes:
        """Acknowledges a call of the event helper, or else records a probe for `right`."""
        if ctx.pid != self.event_script.helper_pid:
            self.access_probes.record_probe(parent, right)
        return self.event_script.acknowledge_call((parent, name))
