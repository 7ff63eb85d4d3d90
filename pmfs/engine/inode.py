"""An inode as a value. `calls.pyx` converts it to and from `struct inode_record`."""

import stat

# The head page, id and position of a log.
LogRoot = tuple[int, int, int]
EMPTY_LOG: LogRoot = (0, 0, 0)

_SLOTS_PER_PAGE = 63


class Inode:
    def __init__(
        self,
        ino: int,
        mode: int = 0,
        link_count: int = 0,
        uid: int = 0,
        gid: int = 0,
        generation: int = 0,
    ) -> None:
        self.ino, self.mode, self.link_count = ino, mode, link_count
        self.uid, self.gid, self.generation = uid, gid, generation
        self.flags = self.parent_or_device = self.size_bytes = self.data_pages = 0
        self.atime_ns = self.mtime_ns = self.ctime_ns = 0
        self.birth_ns = 0  # not a time in the root: see `system_directory_ino`
        self.log: LogRoot = (0, 0, 0)
        self.attributes: LogRoot = (0, 0, 0)
        # A commit stores a regular file's mtime only if this is set; otherwise writes maintain it.
        self.sets_mtime = False
        self.replaces = False  # If set, the commit replaces the cell's inode and frees its pages.

    def __copy__(self) -> Inode:
        copy = Inode(self.ino, self.mode, self.link_count, self.uid, self.gid, self.generation)
        copy.flags, copy.parent_or_device = self.flags, self.parent_or_device
        copy.size_bytes, copy.data_pages = self.size_bytes, self.data_pages
        copy.atime_ns, copy.mtime_ns, copy.ctime_ns = self.atime_ns, self.mtime_ns, self.ctime_ns
        copy.birth_ns, copy.log, copy.attributes = self.birth_ns, self.log, self.attributes
        copy.sets_mtime, copy.replaces = self.sets_mtime, self.replaces
        return copy

    @property
    def device(self) -> int:
        return self.parent_or_device if stat.S_ISCHR(self.mode) or stat.S_ISBLK(self.mode) else 0

    @property
    def system_directory_ino(self) -> int:
        """For the root: the inode number of the system directory, or 0 if there is none.

        The root stores it in the upper half of `birth_ns`, and the first anchor in the lower.
        """
        return self.birth_ns >> 32

    @system_directory_ino.setter
    def system_directory_ino(self, ino: int) -> None:
        self.birth_ns = ino << 32 | self.first_anchor_page

    @property
    def first_anchor_page(self) -> int:
        """For the root: the anchor page of the first R-tree, or 0 if there is none."""
        return self.birth_ns & 0xFFFFFFFF

    @first_anchor_page.setter
    def first_anchor_page(self, page: int) -> None:
        self.birth_ns = self.system_directory_ino << 32 | page

    @property
    def snapshot_number(self) -> int:
        """For a snapshot's map: the snapshot's number, which is stored in `gid`.

        For the directory of the maps it is the last number that was assigned.
        """
        return self.gid

    @snapshot_number.setter
    def snapshot_number(self, number: int) -> None:
        self.gid = number

    @property
    def pages(self) -> int:
        """The number of pages that the inode owns, excluding its cell."""
        attribute_pages = _count_log_pages(self.attributes[2])
        if stat.S_ISREG(self.mode):
            return self.data_pages + self.parent_or_device + attribute_pages
        return _count_log_pages(self.log[2]) + attribute_pages


def _count_log_pages(slot_count: int) -> int:
    return (slot_count + _SLOTS_PER_PAGE - 1) // _SLOTS_PER_PAGE
