"""Decodes the metadata requests of `native/fuse/relay/metadata.h`, and calls their handlers."""

from libc.errno cimport EIO
from libc.stdint cimport int64_t, uint32_t, uint64_t, uintptr_t
from libc.string cimport strlen

import time

from pmfs.base.messages import get_reply_errno
from pmfs.engine import ffi


cdef extern from "fuse/request.h":
    enum:
        FUSE_CREATE, FUSE_LINK, FUSE_MKDIR, FUSE_MKNOD, FUSE_REMOVEXATTR, FUSE_RENAME
        FUSE_RENAME2, FUSE_RMDIR, FUSE_SETATTR, FUSE_SETXATTR, FUSE_SYMLINK, FUSE_UNLINK
        OPCODE_TMPFILE
        FATTR_ATIME, FATTR_ATIME_NOW, FATTR_GID, FATTR_MODE, FATTR_MTIME, FATTR_MTIME_NOW
        FATTR_SIZE, FATTR_UID

    struct fuse_in_header:
        uint32_t opcode, uid, gid, pid
        uint64_t nodeid

    struct fuse_create_in:
        uint32_t flags, mode, umask

    struct fuse_mknod_in:
        uint32_t mode, rdev, umask

    struct fuse_mkdir_in:
        uint32_t mode, umask

    struct fuse_link_in:
        uint64_t oldnodeid

    struct fuse_rename_in:
        uint64_t newdir

    struct fuse_rename2_in:
        uint32_t flags

    struct fuse_setattr_in:
        uint32_t valid, mode, uid, gid, atimensec, mtimensec
        uint64_t size, atime, mtime


cdef extern from "fuse/workers/workers.h":
    struct metadata_result:
        uint32_t ino
        uint64_t fuse_handle


# The long form of `struct fuse_setxattr_in`, which older headers lack.
cdef struct setxattr_arguments:
    uint32_t size, flags, extended_flags, padding


cdef enum:
    SHORT_SETXATTR_BYTES = 8
    SETXATTR_ACL_KILL_SGID = 1


cdef class MetadataDispatcher:
    cdef object _handlers
    cdef bint _has_extended_setxattr

    def __init__(self, handlers, bint has_extended_setxattr):
        self._handlers, self._has_extended_setxattr = handlers, has_extended_setxattr

    def get_policy_fields(self):
        """Returns its fields of `struct workers_policy`, which are valid for as long as it exists."""
        callback_type = "int (*)(void *, const void *, struct metadata_result *)"
        return {
            "change_metadata": ffi.cast(callback_type, <uintptr_t>change_metadata),
            "metadata_context": ffi.cast("void *", <uintptr_t><void *>self),
        }


cdef int change_metadata(
    MetadataDispatcher dispatcher, const fuse_in_header *header, metadata_result *result
) noexcept with gil:
    try:
        try:
            call_handler(dispatcher, header, result)
        except OSError as error:
            if not dispatcher._handlers.prepare_retry(error):
                raise
            call_handler(dispatcher, header, result)
    except BaseException as error:
        try:
            return -get_reply_errno(error, REQUEST_NAMES[header.opcode])
        except BaseException:  # it would make this function return 0
            return -EIO
    return 0


cdef dict REQUEST_NAMES = {
    FUSE_CREATE: "create",
    FUSE_LINK: "link",
    FUSE_MKDIR: "mkdir",
    FUSE_MKNOD: "mknod",
    FUSE_REMOVEXATTR: "removexattr",
    FUSE_RENAME: "rename",
    FUSE_RENAME2: "rename",
    FUSE_RMDIR: "rmdir",
    FUSE_SETATTR: "setattr",
    FUSE_SETXATTR: "setxattr",
    FUSE_SYMLINK: "symlink",
    FUSE_UNLINK: "unlink",
    OPCODE_TMPFILE: "tmpfile",
}


cdef int call_handler(
    MetadataDispatcher dispatcher, const fuse_in_header *header, metadata_result *result
) except -1:
    cdef const char *text = <const char *>(header + 1)
    cdef const fuse_create_in *create = <const fuse_create_in *>text
    cdef const fuse_mknod_in *mknod = <const fuse_mknod_in *>text
    cdef const fuse_mkdir_in *mkdir = <const fuse_mkdir_in *>text
    cdef const fuse_link_in *link = <const fuse_link_in *>text
    cdef uint32_t opcode = header.opcode, flags = 0
    handlers, node, uid, gid = dispatcher._handlers, header.nodeid, header.uid, header.gid
    if opcode == FUSE_CREATE:
        result.ino, result.fuse_handle = handlers.create(
            node, text + sizeof(create[0]), create.mode, create.flags, uid, gid, create.umask
        )
    elif opcode == OPCODE_TMPFILE:
        result.ino, result.fuse_handle = handlers.tmpfile(
            node, create.mode, create.flags, uid, gid, create.umask
        )
    elif opcode == FUSE_MKNOD:
        result.ino = handlers.mknod(
            node, text + sizeof(mknod[0]), mknod.mode, mknod.rdev, uid, gid, mknod.umask
        )
    elif opcode == FUSE_MKDIR:
        result.ino = handlers.mkdir(
            node, text + sizeof(mkdir[0]), mkdir.mode, uid, gid, mkdir.umask
        )
    elif opcode == FUSE_SYMLINK:
        result.ino = handlers.symlink(node, text, skip_string(text), uid, gid)
    elif opcode == FUSE_LINK:
        result.ino = handlers.link(link.oldnodeid, node, text + sizeof(link[0]))
    elif opcode == FUSE_UNLINK:
        handlers.unlink(node, text)
    elif opcode == FUSE_RMDIR:
        handlers.rmdir(node, text)
    elif opcode == FUSE_RENAME or opcode == FUSE_RENAME2:
        new_parent = (<const fuse_rename_in *>text).newdir
        if opcode == FUSE_RENAME2:
            flags = (<const fuse_rename2_in *>text).flags
        text += sizeof(fuse_rename2_in) if opcode == FUSE_RENAME2 else sizeof(fuse_rename_in)
        handlers.rename(node, text, new_parent, skip_string(text), flags, uid, gid)
    elif opcode == FUSE_SETATTR:
        call_setattr(handlers, header)
    elif opcode == FUSE_SETXATTR:
        call_setxattr(dispatcher, header)
    elif opcode == FUSE_REMOVEXATTR:
        handlers.removexattr(node, text)
    else:
        raise NotImplementedError(f"FUSE opcode {opcode} has no metadata handler")


cdef const char *skip_string(const char *text) noexcept:
    return text + strlen(text) + 1


cdef int call_setattr(handlers, const fuse_in_header *header) except -1:
    cdef const fuse_setattr_in *fields = <const fuse_setattr_in *>(header + 1)
    cdef uint32_t valid = fields.valid
    # The kernel's current time is its last tick, which may precede the time of an earlier write.
    now_ns = time.time_ns() if valid & (FATTR_ATIME_NOW | FATTR_MTIME_NOW) else None
    atime_ns = mtime_ns = None
    if valid & FATTR_ATIME_NOW:
        atime_ns = now_ns
    elif valid & FATTR_ATIME:
        atime_ns = convert_to_ns(<int64_t>fields.atime, fields.atimensec)
    if valid & FATTR_MTIME_NOW:
        mtime_ns = now_ns
    elif valid & FATTR_MTIME:
        mtime_ns = convert_to_ns(<int64_t>fields.mtime, fields.mtimensec)
    handlers.setattr(
        header.nodeid,
        <object>fields.mode if valid & FATTR_MODE else None,
        <object>fields.uid if valid & FATTR_UID else None,
        <object>fields.gid if valid & FATTR_GID else None,
        <object><int64_t>fields.size if valid & FATTR_SIZE else None,
        atime_ns,
        mtime_ns,
        valid & FATTR_ATIME_NOW != 0 and valid & FATTR_MTIME_NOW != 0,
        (header.uid, header.gid, header.pid),
    )


cdef convert_to_ns(seconds, nanoseconds):
    return seconds * 1_000_000_000 + nanoseconds


cdef int call_setxattr(MetadataDispatcher dispatcher, const fuse_in_header *header) except -1:
    cdef const setxattr_arguments *fields = <const setxattr_arguments *>(header + 1)
    cdef const char *name = <const char *>fields + SHORT_SETXATTR_BYTES
    clears_setgid = None
    if dispatcher._has_extended_setxattr:
        name = <const char *>(fields + 1)
        clears_setgid = fields.extended_flags & SETXATTR_ACL_KILL_SGID != 0
    value, caller_ids = skip_string(name)[: fields.size], (header.uid, header.gid, header.pid)
    dispatcher._handlers.setxattr(
        header.nodeid, name, value, fields.flags, clears_setgid, caller_ids
    )
