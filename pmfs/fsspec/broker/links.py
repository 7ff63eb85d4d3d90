"""Resolves symbolic links as the library does: the pool's root is both `/` and `/..`."""

import errno
from collections.abc import Callable

from pmfs.errors import create_os_error

_MAX_LINKS = 40


def resolve_links(
    path: str, read_link: Callable[[list[str]], str | None], *, follow: bool
) -> list[str]:
    """Returns the components of `path` from the root, with no link and no `..` among them.

    `read_link` takes such components and returns the target of the link there, or None for anything
    else. It also gets each `..`, so that it can raise if the path before that is not a directory.
    Unless `follow`, the last component may be a link.
    """
    resolved: list[str] = []
    remaining, link_count = path.split("/")[::-1], 0
    while remaining:
        name = remaining.pop()
        if name in ("", "."):
            continue
        target = read_link([*resolved, name]) if follow or remaining or name == ".." else None
        if name == "..":
            del resolved[-1:]
        elif target is None:
            resolved.append(name)
        elif (link_count := link_count + 1) > _MAX_LINKS:
            raise create_os_error(errno.ELOOP)
        else:
            remaining += target.split("/")[::-1]
            resolved = [] if target.startswith("/") else resolved
    return resolved
