"""Closes the objects that a program has wrapped around a file, before the file itself closes.

`io.BufferedWriter` and `io.TextIOWrapper` report `closed` as soon as the file below them does.
Their `close` then returns without an error and discards their buffers. A file has no reference to
its wrappers, so they are found through the garbage collector, in one pass over the heap.
"""

import contextlib
import ctypes
import gc
import inspect
import io
import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Collection
from types import FrameType
from typing import Any

_STREAM_BASE = io.IOBase.__mro__[1]  # the C class, whose subclass check runs no Python code


def close_wrappers(files: Collection[object], *, is_exiting: bool = False) -> None:
    """Closes each `io` object that wraps one of `files` at any depth, the outermost first.

    With `is_exiting`, it also closes or finalizes the objects that refer to one and have a
    finalizer, such as a `zipfile.ZipFile`. If one raises, the others still run and the error is
    raised last.
    """
    if not files:
        return
    wrappers_by_id = defaultdict(list)
    for candidate in _list_candidates(is_exiting):
        for referent in _list_referents(candidate, (dict, list) if is_exiting else (dict,)):
            wrappers_by_id[id(referent)].append(candidate)
    visited_ids = set(map(id, files))

    def close_wrappers_of(inner: object) -> None:
        with contextlib.ExitStack() as stack:
            for wrapper in wrappers_by_id.get(id(inner), ()):
                if id(wrapper) not in visited_ids:
                    visited_ids.add(id(wrapper))
                    stack.callback(_get_close_function(wrapper))
                    stack.callback(close_wrappers_of, wrapper)

    try:
        with contextlib.ExitStack() as stack:
            for file in files:
                stack.callback(close_wrappers_of, file)
            if is_exiting:
                _close_hdf5_files(files)
    finally:
        wrappers_by_id.clear()  # the recursive closure would keep every candidate alive


def _list_candidates(is_exiting: bool) -> list[Any]:
    if is_exiting:
        gc.unfreeze()  # The program has ended, and this also reveals unreachable frozen objects.
    objects = gc.get_objects()
    if gc.get_freeze_count():
        objects = _add_frozen_objects(objects)
    classes = {
        cls
        for cls in set(map(type, objects))
        if issubclass(cls, _STREAM_BASE) or (is_exiting and _has_method(cls, "__del__"))
    }
    return list(itertools.compress(objects, map(classes.__contains__, map(type, objects))))


def _add_frozen_objects(objects: list[Any]) -> list[Any]:
    """Returns `objects` and the reachable objects that `gc.freeze` hides from `gc.get_objects`.

    Unfreezing would be faster, but there is no way to freeze the same set of objects again.
    """
    frontier = [*objects, sys.modules]
    for top_frame in sys._current_frames().values():
        frame: FrameType | None = top_frame
        while frame:  # The collector does not report the variables of a running frame.
            variables = frame.f_locals
            frontier += [frame.f_globals, variables]
            if frame.f_code.co_flags & inspect.CO_OPTIMIZED:
                frontier += variables.values()
            frame = frame.f_back
    objects_by_id: dict[int, object] = {}
    while frontier:
        frontier = [
            item for item in filter(gc.is_tracked, frontier) if id(item) not in objects_by_id
        ]
        new_objects = dict(zip(map(id, frontier), frontier, strict=True))
        objects_by_id |= new_objects
        frontier = gc.get_referents(*new_objects.values())
    return list(objects_by_id.values())


def _has_method(cls: type, name: str) -> bool:
    return any(name in vars(base) for base in cls.__mro__)


def _get_close_function(wrapper: Any) -> Callable[[], object]:
    if _has_method(type(wrapper), "close"):
        return lambda: wrapper.close()
    # Unlike a direct call of `__del__`, this prevents a second run of the finalizer.
    finalize = ctypes.PYFUNCTYPE(None, ctypes.py_object)(
        ("PyObject_CallFinalizer", ctypes.pythonapi)
    )
    return lambda: finalize(wrapper)


def _close_hdf5_files(files: Collection[object]) -> None:
    """Closes each `h5py.File` over one of `files`.

    libhdf5 hides its references from the collector, and crashes if its last write fails. h5py names
    an HDF5 file by the `repr` of its file object.
    """
    if h5py := sys.modules.get("h5py"):
        names = {repr(file).encode("ascii", "replace") for file in files}
        types = h5py.h5f.OBJ_FILE | h5py.h5f.OBJ_GROUP | h5py.h5f.OBJ_DATASET
        for object_id in h5py.h5f.get_obj_ids(types=types):
            if object_id.valid and h5py.h5f.get_name(object_id) in names:
                h5py.File(h5py.h5i.get_file_id(object_id)).close()


def _list_referents(owner: object, container_types: tuple[type, ...]) -> list[object]:
    """Returns the referents of `owner`, direct or through one of `container_types`."""
    referents = gc.get_referents(owner)
    return referents + gc.get_referents(
        *(item for item in referents if type(item) in container_types)
    )
