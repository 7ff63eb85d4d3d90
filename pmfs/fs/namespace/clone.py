"""Copies the contents of a file, and shares its pages where possible."""

import errno
import os

from pmfs.engine.engine import Engine

_COPY_BYTES = 1 << 20


def copy_contents(engine: Engine, source: int, target: int) -> None:
    """Copies the file with handle `source` to the empty file `target`. Holes are preserved."""
    try:
        engine.clone(target, 0, source, 0, 1 << 63)
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:
            raise
        _copy_bytes(engine, source, target)


def _copy_bytes(engine: Engine, source: int, target: int) -> None:
    size, offset = engine.get_size(source), 0
    while offset < size:
        try:
            offset = engine.seek(source, offset, os.SEEK_DATA)
            end = engine.seek(source, offset, os.SEEK_HOLE)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            break
        for start in range(offset, end, _COPY_BYTES):
            engine.write(target, engine.read(source, min(_COPY_BYTES, end - start), start), start)
        offset = max(end, offset + 1)
    if engine.get_size(target) != size:
        engine.truncate(target, size)
