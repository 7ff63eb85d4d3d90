"""The loops over the packed entries of a query, which are most of the cost of a large one.

The hits of a query share few files. A direct-mapped cache of file keys therefore saves creating and
hashing a Python integer for most entries.
"""

from cpython.object cimport PyObject, PyTypeObject
from cpython.ref cimport Py_INCREF
from cpython.tuple cimport PyTuple_New, PyTuple_SET_ITEM
from libc.stdint cimport UINT64_MAX, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy


cdef extern from "Python.h":
    """
    #define create_tuple_subclass(type, arguments) PyTuple_Type.tp_new(type, arguments, NULL)
    """
    object create_tuple_subclass(PyTypeObject *, tuple arguments)
    void PyObject_GC_UnTrack(void *)
    str PyUnicode_DecodeFSDefault(const char *)


cdef extern from "media/format.h":
    enum:
        RTREE_MAX_DIMENSIONS

    struct rtree_entry:
        uint32_t ino_or_page, generation
        uint64_t offset, length
        double box[8]


cdef enum:
    SLOT_COUNT = 256  # the low byte of a key is its slot


cdef void _clear_cache(uint64_t *cached_keys) noexcept:
    cdef int slot
    for slot in range(SLOT_COUNT):
        cached_keys[slot] = slot + 1  # a key of another slot, which never matches


cdef inline uint64_t _load_entry(const char *entries, size_t index, rtree_entry *entry) noexcept:
    """Copies entry `index` to `entry`, and returns its file key."""
    memcpy(entry, entries + index * sizeof(rtree_entry), sizeof(rtree_entry))
    return <uint64_t>entry.generation << 32 | entry.ino_or_page


def collect_file_keys(bytes entries):
    cdef rtree_entry entry
    cdef uint64_t[SLOT_COUNT] cached_keys
    cdef uint64_t key
    cdef size_t index
    _clear_cache(cached_keys)
    keys = set()
    for index in range(len(entries) // sizeof(entry)):
        key = _load_entry(entries, index, &entry)
        if cached_keys[<uint8_t>key] != key:
            cached_keys[<uint8_t>key] = key
            keys.add(key)
    return keys


def decode_hits(type hit_class, bytes entries, dict paths, int dimensions):
    cdef rtree_entry entry
    cdef uint64_t[SLOT_COUNT] cached_keys
    cdef PyObject *cached_paths[SLOT_COUNT]  # borrowed from `names`
    cdef uint64_t key
    cdef size_t index
    cdef int axis
    if not (issubclass(hit_class, tuple) and 1 <= dimensions <= RTREE_MAX_DIMENSIONS):
        raise ValueError(f"cannot decode {hit_class.__name__} objects of {dimensions} dimensions")
    _clear_cache(cached_keys)
    names = {file_key: PyUnicode_DecodeFSDefault(encoded) for file_key, encoded in paths.items()}
    hits = []
    for index in range(len(entries) // sizeof(entry)):
        key = _load_entry(entries, index, &entry)
        if cached_keys[<uint8_t>key] != key:
            name = names[key]
            cached_keys[<uint8_t>key], cached_paths[<uint8_t>key] = key, <PyObject *>name
        box = PyTuple_New(2 * dimensions)
        for axis in range(2 * dimensions):
            coordinate = <object>entry.box[axis]
            Py_INCREF(coordinate)
            PyTuple_SET_ITEM(box, axis, coordinate)
        length = None if entry.length == UINT64_MAX else <object>entry.length
        fields = <object>cached_paths[<uint8_t>key], entry.offset, length, box
        hit = create_tuple_subclass(<PyTypeObject *>hit_class, (fields,))
        # Neither tuple can be in a reference cycle, so the garbage collector need not scan them.
        PyObject_GC_UnTrack(<PyObject *>box)
        PyObject_GC_UnTrack(<PyObject *>hit)
        hits.append(hit)
    return hits
