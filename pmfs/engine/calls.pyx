"""The engine's calls that each operation on names, read and write makes. They bypass cffi, and
convert an `Inode` in C. Each call that can block releases the GIL."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AsStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.number cimport PyNumber_Index
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uintptr_t
from libc.string cimport memcpy

from pmfs.engine.inode cimport nanoseconds_t

from pmfs.engine import ffi, lib
from pmfs.engine.results import check_result


cdef extern from "Python.h":
    ctypedef struct PyBytesWriter

    PyBytesWriter *PyBytesWriter_Create(Py_ssize_t) except NULL
    void *PyBytesWriter_GetData(PyBytesWriter *)
    void PyBytesWriter_Discard(PyBytesWriter *)
    bytes PyBytesWriter_FinishWithSize(PyBytesWriter *, Py_ssize_t)


cdef extern from "python/engine_calls.h" nogil:
    enum:
        UPDATE_SETS_MTIME
        UPDATE_REPLACES
        RESULT_NEEDS_PRESERVING

    struct log_root:
        uint32_t head_page, id
        uint64_t position

    struct inode_record:
        uint16_t mode, flags
        uint32_t link_count, uid, gid, generation, parent_or_device, data_pages
        uint64_t size_bytes
        int64_t atime_s, mtime_s, ctime_s
        uint32_t atime_ns, mtime_ns, ctime_ns
        log_root log, attributes
        uint32_t first_anchor, reserved

    struct inode_update:
        uint32_t ino, how
        inode_record record

    struct file_check:
        uint64_t handle, version

    int bind_engine_calls(void *(*find_address)(const char *) except NULL) except -1

    int64_t dir_lookup "engine_calls.dir_lookup"(
        void *, uint32_t, const char *, uint32_t, inode_record *
    )
    int engine_admit_change "engine_calls.engine_admit_change"(void *)
    uint32_t engine_allocate_id "engine_calls.engine_allocate_id"(void *)
    int engine_get_change_error "engine_calls.engine_get_change_error"(void *)
    int64_t engine_get_time_ns "engine_calls.engine_get_time_ns"(void *)
    int64_t file_acquire "engine_calls.file_acquire"(void *, uint32_t)
    int64_t file_read "engine_calls.file_read"(void *, uint64_t, void *, uint64_t, uint64_t)
    int64_t file_write "engine_calls.file_write"(void *, uint64_t, const void *, uint64_t, uint64_t)
    void file_release "engine_calls.file_release"(void *, uint64_t)
    int inode_read "engine_calls.inode_read"(void *, uint32_t, inode_record *)
    int names_commit "engine_calls.names_commit"(
        void *, const void *, uint32_t, const char *, uint64_t, bint, const file_check *, uint32_t
    )
    int table_prepare_cell "engine_calls.table_prepare_cell"(void *, uint32_t)


# What precedes each name in the `edits` of names_commit.
cdef packed struct edit_header:
    uint32_t directory
    uint8_t length
    uint32_t ino, generation
    uint8_t kind


cdef enum:
    SECOND_NS = 1_000_000_000


cdef void *find_address(const char *name) except NULL nogil:
    with gil:
        return get_address(ffi.addressof(lib, name.decode()))


cdef void *get_address(pointer) except? NULL:
    return <void *><uintptr_t>int(ffi.cast("uintptr_t", pointer))


bind_engine_calls(find_address)


cdef int check_width(int64_t bits, int width) except -1:
    """Raises OverflowError unless `bits` is an unsigned integer of `width` bits."""
    if bits >> width:
        raise OverflowError(f"a value does not fit the engine's unsigned field of {width} bits")


cdef (uint32_t, uint32_t, uint64_t) load_root(log_root root) noexcept:
    return root.head_page, root.id, root.position


cdef void store_root((uint32_t, uint32_t, uint64_t) fields, log_root *root) noexcept:
    root.head_page, root.id, root.position = fields[0], fields[1], fields[2]


cdef int store_time(nanoseconds_t time_ns, int64_t *seconds, uint32_t *nanoseconds) except -1:
    cdef nanoseconds_t whole_seconds = time_ns // <nanoseconds_t>SECOND_NS
    seconds[0], nanoseconds[0] = whole_seconds, time_ns - whole_seconds * SECOND_NS
    if seconds[0] != whole_seconds:
        raise OverflowError("the seconds of a time do not fit 64 bits")


cdef Inode load_record(int64_t ino, const inode_record *record):
    cdef Inode inode = Inode.__new__(Inode)
    inode.ino, inode.mode, inode.flags = ino, record.mode, record.flags
    inode.link_count, inode.uid, inode.gid = record.link_count, record.uid, record.gid
    inode.generation, inode.parent_or_device = record.generation, record.parent_or_device
    inode.size_bytes, inode.data_pages = record.size_bytes, record.data_pages
    inode.atime_ns = <nanoseconds_t>record.atime_s * SECOND_NS + record.atime_ns
    inode.mtime_ns = <nanoseconds_t>record.mtime_s * SECOND_NS + record.mtime_ns
    inode.ctime_ns = <nanoseconds_t>record.ctime_s * SECOND_NS + record.ctime_ns
    inode.log, inode.attributes = load_root(record.log), load_root(record.attributes)
    inode.birth_ns = <uint64_t>record.reserved << 32 | record.first_anchor
    return inode


cdef int store_record(Inode inode, inode_record *record) except -1:
    check_width(inode.mode | inode.flags, 16)
    check_width(inode.link_count | inode.uid | inode.gid | inode.generation, 32)
    check_width(inode.parent_or_device | inode.data_pages, 32)
    check_width(inode.size_bytes, 63)
    record.mode, record.flags = inode.mode, inode.flags
    record.link_count, record.uid, record.gid = inode.link_count, inode.uid, inode.gid
    record.generation, record.parent_or_device = inode.generation, inode.parent_or_device
    record.size_bytes, record.data_pages = inode.size_bytes, inode.data_pages
    store_time(inode.atime_ns, &record.atime_s, &record.atime_ns)
    store_time(inode.mtime_ns, &record.mtime_s, &record.mtime_ns)
    store_time(inode.ctime_ns, &record.ctime_s, &record.ctime_ns)
    store_root(inode.log, &record.log)
    store_root(inode.attributes, &record.attributes)
    record.first_anchor, record.reserved = <uint32_t>inode.birth_ns, inode.birth_ns >> 32


def unpack_record(int64_t ino, bytes record not None):
    """Converts `record`, a `struct inode_record`, to the inode `ino`."""
    cdef inode_record aligned
    if len(record) != sizeof(aligned):
        raise ValueError(f"an inode record has {sizeof(aligned)} bytes, not {len(record)}")
    memcpy(&aligned, <const char *>record, sizeof(aligned))
    return load_record(ino, &aligned)


def pack_record(Inode inode not None):
    """Returns `inode` as a `struct inode_record`."""
    cdef inode_record record
    store_record(inode, &record)
    return (<char *>&record)[: sizeof(record)]


cdef struct buffer:
    char *start
    size_t size_bytes, capacity_bytes


cdef int append_bytes(buffer *target, const void *source, size_t size_bytes) except -1:
    cdef size_t end = target.size_bytes + size_bytes
    cdef void *start
    if end > target.capacity_bytes:
        start = PyMem_Realloc(target.start, 4 * end)
        if not start:
            raise MemoryError
        target.start, target.capacity_bytes = <char *>start, 4 * end
    memcpy(target.start + target.size_bytes, source, size_bytes)
    target.size_bytes = end


cdef int append_update(buffer *updates, Inode inode) except -1:
    cdef inode_update update
    check_width(inode.ino, 32)
    update.ino = inode.ino
    update.how = inode.sets_mtime * UPDATE_SETS_MTIME | inode.replaces * UPDATE_REPLACES
    store_record(inode, &update.record)
    append_bytes(updates, &update, sizeof(update))


cdef int append_edit(buffer *edits, uint32_t directory, name, Inode target) except -1:
    cdef char *text
    cdef Py_ssize_t length
    PyBytes_AsStringAndSize(name, &text, &length)
    check_width(length, 8)
    cdef edit_header header = edit_header(directory, length, 0, 0, 0)
    if target is not None:
        check_width(target.ino | target.generation, 32)
        header.ino, header.generation = target.ino, target.generation
        header.kind = target.mode >> 12
    append_bytes(edits, &header, sizeof(header))
    append_bytes(edits, text, length)


cdef class EngineCalls:
    """The base class of `EngineCore`. A subclass written in Python can override each method."""

    @property
    def pointer(self):
        """The native engine, as a cffi pointer. Raises ValueError after `detach_pointer`."""
        self._get_address()
        return self._pointer

    @pointer.setter
    def pointer(self, pointer):
        self._pointer, self._address = pointer, get_address(pointer)

    def detach_pointer(self):
        """Makes every later call fail. Returns the former `pointer`, or None if there is none."""
        pointer, self._pointer, self._address = self._pointer, None, NULL
        return pointer

    cdef void *_get_address(self) except NULL:
        if not self._address:
            raise ValueError("the pool is closed")
        return self._address

    @property
    def is_writable(self):
        return not engine_get_change_error(self._get_address())

    cpdef require_writable(self):
        """Raises the error with which a change would currently fail, and calls `before_change`."""
        cdef void *engine = self._get_address()
        with nogil:
            result = engine_admit_change(engine)
        if result:
            self._raise_change_error(result)
        if self.before_change is not None:
            self.before_change()

    cpdef int64_t allocate_id(self) except? -1:
        return engine_allocate_id(self._get_address())

    cpdef int64_t get_time_ns(self) except? -1:
        return engine_get_time_ns(self._get_address())

    cpdef Inode read_inode(self, int64_t ino):
        cdef void *engine = self._get_address()
        cdef inode_record record
        check_width(ino, 32)
        with nogil:
            result = inode_read(engine, ino, &record)
        if result:
            check_result(result)
        return load_record(ino, &record)

    cpdef Inode lookup(self, int64_t directory, name):
        """Returns the inode of `name` in `directory`, or None if there is no such entry."""
        cdef void *engine = self._get_address()
        cdef inode_record record
        cdef char *text
        cdef Py_ssize_t length
        PyBytes_AsStringAndSize(name, &text, &length)
        check_width(directory | length, 32)
        with nogil:
            ino = dir_lookup(engine, directory, text, length, &record)
        if ino < 0:
            check_result(ino)
        return load_record(ino, &record) if ino else None

    cpdef prepare_cell(self, int64_t ino):
        cdef void *engine = self._get_address()
        check_width(ino, 32)
        with nogil:
            result = table_prepare_cell(engine, ino)
        if result:
            check_result(result)

    cpdef commit(self, inodes, dict edits=None, bint may_use_reserve=False, unchanged=()):
        """Commits `inodes` and the changes of their names atomically and durably.

        `edits` maps each directory to its changed names, and each name to its new target or to None
        for a removal. Raises ConflictError unless each handle in `unchanged` still has its version.
        """
        cdef buffer updates = buffer(NULL, 0, 0)
        cdef buffer names = updates, checks = updates
        cdef file_check check
        cdef Inode inode
        cdef dict targets
        cdef void *engine
        try:
            for inode in inodes:
                append_update(&updates, inode)
                if edits and (targets := edits.get(inode.ino)):
                    for name, target in targets.items():
                        append_edit(&names, inode.ino, name, target)
            for handle, version in unchanged:
                check.handle, check.version = handle, version
                append_bytes(&checks, &check, sizeof(check))
            engine = self._get_address()
            with nogil:
                result = names_commit(
                    engine,
                    updates.start if updates.start else <char *>"",
                    updates.size_bytes // sizeof(inode_update),
                    names.start if names.start else <char *>"",
                    names.size_bytes,
                    may_use_reserve,
                    <file_check *>checks.start,
                    checks.size_bytes // sizeof(file_check),
                )
        finally:
            PyMem_Free(updates.start)
            PyMem_Free(names.start)
            PyMem_Free(checks.start)
        if result:
            check_result(result)

    cpdef int64_t acquire_handle(self, int64_t ino) except? -1:
        """Returns a handle for the regular file `ino`."""
        cdef void *engine = self._get_address()
        check_width(ino, 32)
        with nogil:
            handle = file_acquire(engine, ino)
        if handle < 0:
            check_result(handle)
        return handle

    cpdef release_handle(self, uint64_t handle):
        cdef void *engine = self._get_address()
        with nogil:
            file_release(engine, handle)

    def read(self, uint64_t handle, Py_ssize_t size_bytes, offset):
        cdef uint64_t start = PyNumber_Index(offset)
        cdef void *engine = self._get_address()
        cdef PyBytesWriter *writer = PyBytesWriter_Create(size_bytes)
        cdef void *target = PyBytesWriter_GetData(writer)
        with nogil:
            count = file_read(engine, handle, target, size_bytes, start)
        if count < 0:
            PyBytesWriter_Discard(writer)
            return check_result(count)
        return PyBytesWriter_FinishWithSize(writer, count)

    def write(self, uint64_t handle, data, offset):
        cdef uint64_t start = PyNumber_Index(offset)
        cdef Py_buffer source
        cdef void *engine
        PyObject_GetBuffer(data, &source, PyBUF_SIMPLE)
        try:
            if self.before_change is not None:
                self.before_change()
            while True:
                engine = self._get_address()
                with nogil:
                    count = file_write(engine, handle, source.buf, source.len, start)
                if count != RESULT_NEEDS_PRESERVING:
                    return count if count >= 0 else check_result(count)
                self.preserve(handle)
        finally:
            PyBuffer_Release(&source)
