"""Random arguments, biased towards paths that exist in the host's tree so that most operations
succeed."""

import os
import random
import stat
import struct

from tests.support.model.snapshot import list_xattr_names

PAGE = 4096
FILE_SLOTS = 4
# The library checks no permissions, so no drawn mode or owner may cause a denial on the host.
IS_ROOT = os.geteuid() == 0

_NAMES = ["a", "b", "c", "d", "e f", "\udcff\udcfe", "n" * 43, "m" * 44, "o" * 96, "x" * 255]
_XATTRS = ["user.a", "user.b", "user.\udcff", "user." + "n" * 250]
_BAD_XATTRS = ["", "user.", "other.a", "user." + "n" * 251]
_ACL_USER_OBJ, _ACL_USER, _ACL_GROUP_OBJ, _ACL_MASK, _ACL_OTHER = 0x01, 0x02, 0x04, 0x10, 0x20


class Picker:
    def __init__(self, seed, host):
        self.random = random.Random(seed)
        self._host = host

    def draw_bool(self, probability=0.5):
        return self.random.random() < probability

    def choose(self, *choices):
        return self.random.choice(choices)

    def draw_path(self, kind=None):
        """Returns a path that usually exists and usually has the file type `kind`."""
        return self._draw_contained(
            lambda: self._draw_existing(kind) if self.draw_bool(0.9) else self._draw_new()
        )

    def draw_new_path(self):
        return self._draw_contained(
            lambda: self._draw_new() if self.draw_bool(0.9) else self._draw_existing(None)
        )

    def draw_any_path(self):
        return self.draw_path() if self.draw_bool() else self.draw_new_path()

    def draw_link_target(self):
        if self.draw_bool(0.05):
            return self.choose("", "a/" * 2047 + "a", "a/" * 2048)
        parts = [
            self.choose(*_NAMES[:4], *_NAMES[:4], ".", "..") for _ in range(self.choose(1, 1, 2))
        ]
        return "/".join(parts) + self.choose("", "", "", "/")

    def draw_mode(self):
        mode = 0o700 | self.random.randrange(0o100)
        if IS_ROOT and self.draw_bool(0.4):
            mode |= self.random.randrange(8) << 9 & 0o7777
        # The fs.protected_* sysctls can restrict even root in a shared sticky directory.
        return mode & ~0o022 if mode & stat.S_ISVTX else mode

    def draw_node(self):
        devices = (stat.S_IFCHR, stat.S_IFBLK) if IS_ROOT else ()
        kind = self.choose(0, stat.S_IFREG, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFDIR, *devices)
        return kind | self.draw_mode(), os.makedev(
            self.choose(60, 4095), self.choose(0, 300, 2**20 - 1)
        )

    def draw_owner(self):
        if not IS_ROOT:
            return self.choose(-1, os.geteuid()), self.choose(-1, os.getegid())
        return self.choose(-1, 0, 1000, 2**32 - 2), self.choose(-1, 0, 100, 2**31)

    def draw_time_ns(self):
        """Returns a time far from the present, so that `get_portable_status` can distinguish it
        from an automatic timestamp."""
        seconds = self.choose(-(2**31) - 5, -1, 0, 10**9, 2**32 + 5, 2**34)
        return seconds * 10**9 + self.choose(0, 999_999_999, self.random.randrange(10**9))

    def draw_slot(self):
        return self.random.randrange(FILE_SLOTS)

    def draw_offset(self):
        pages = self.choose(0, 0, 1, 2, 3, self.random.randrange(20), self.random.randrange(600))
        return max(pages * PAGE + self.choose(0, 0, 1, -1, self.random.randrange(PAGE)), 0)

    def draw_layout(self):
        """Returns a page-aligned offset and the state of each of a few pages from there."""
        kinds = self.random.choices(
            ["hole", "data", "reserved"], [2, 2, 1], k=self.choose(1, 2, 3, 6)
        )
        return self.choose(0, self.random.randrange(600), self.random.randrange(600)) * PAGE, kinds

    def draw_size(self):
        if self.draw_bool(0.02):
            return self.choose(0, self.random.randrange(120 * PAGE))
        small, large = self.random.randrange(1, 200), self.random.randrange(1, 6 * PAGE)
        return self.choose(1, small, small, PAGE - 1, PAGE, PAGE, PAGE + 1, 3 * PAGE, large)

    def draw_data(self, size=None):
        """Returns a (seed, size) pair, which is short in a trace. `generate_bytes` expands it."""
        return self.random.randrange(10**6), self.draw_size() if size is None else size

    def draw_xattr(self, probability_present):
        """Returns a path and the name of an extended attribute."""
        present = [
            (path, name)
            for path, _ in self._walk_tree()
            for name in list_xattr_names(self._host, path)
        ]
        present = [(path, name) for path, name in present if name in _XATTRS]
        if present and self.draw_bool(probability_present):
            return self.choose(*present)
        return self.draw_path(), self.choose(*(_BAD_XATTRS if self.draw_bool(0.1) else _XATTRS))

    def draw_xattr_value(self):
        return self.draw_data(self.choose(0, 1, 45, 52, 300, 5000, 65536, 65537))

    def draw_acl(self):
        def pack_entry(tag, permissions, entry_id=2**32 - 1):
            return struct.pack("<HHI", tag, permissions, entry_id)

        # The group and others get no write permission, for the reason given in `draw_mode`.
        user, group, mask, other = (self.choose(0, 1, 4, 5) for _ in range(4))
        entries = [
            pack_entry(_ACL_USER_OBJ, 7),
            pack_entry(_ACL_GROUP_OBJ, group),
            pack_entry(_ACL_OTHER, other),
        ]
        if self.draw_bool(0.7):
            entries.insert(1, pack_entry(_ACL_USER, user, os.geteuid()))
            entries.insert(3, pack_entry(_ACL_MASK, mask))
        return struct.pack("<I", 2) + b"".join(entries)

    def _walk_tree(self, directory=""):
        for name in sorted(self._host.listdir(directory or ".")):
            kind = stat.S_IFMT(self._host.lstat(directory + name).st_mode)
            yield directory + name, kind
            if kind == stat.S_IFDIR:
                yield from self._walk_tree(f"{directory}{name}/")

    def _draw_existing(self, kind):
        tree = list(self._walk_tree())
        matching_paths = [path for path, file_type in tree if file_type == kind]
        all_paths = [path for path, _ in tree] or ["a"]
        return self.choose(
            *(matching_paths if matching_paths and self.draw_bool(0.85) else all_paths)
        )

    def _draw_new(self):
        name = "y" * 256 if self.draw_bool(0.02) else self.choose(*_NAMES[: self.choose(4, 10)])
        if self.draw_bool(0.4):
            return name
        return (
            f"{self._draw_existing(self.choose(stat.S_IFDIR, stat.S_IFDIR, stat.S_IFLNK))}/{name}"
        )

    def _draw_contained(self, draw):
        """Returns a path from `draw()`, sometimes in non-canonical form, that resolves inside the
        host's directory."""
        while True:
            path = draw()
            if self.draw_bool(0.15):
                template = self.choose(
                    "{}/", "{}/", "{}//", "{}/.", "{}/..", "./{}", "{}/../a", ".", ""
                )
                path = template.format(path)
            target = os.path.realpath(f"{self._host.root}/{path}")
            if f"{target}/".startswith(f"{self._host.root}/") and len(path) < 600:
                return path


def generate_bytes(data):
    seed, size = data
    return random.Random(seed).randbytes(size)
