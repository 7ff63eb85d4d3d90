"""Replaces lost data checksums with ones that fail, because their data cannot be verified."""

import stat

from crc32c import crc32c

from pmfs.check.format import layout
from pmfs.check.format.image import Image
from pmfs.check.format.layout import CHECKSUMS_NAME, CHECKSUMS_PER_PAGE, PAGE_BYTES, ROOT_INODE
from pmfs.check.repair.inode_table import make_directory_record
from pmfs.check.repair.snapshots import Cells
from pmfs.check.repair.writer import Writer
from pmfs.check.state import Extent


def build_failing_checksums(image: Image, first_page: int) -> bytes:
    """Returns a checksum page for the data pages from `first_page`, in which every checksum
    fails."""
    data = bytes(image[first_page * PAGE_BYTES : (first_page + CHECKSUMS_PER_PAGE) * PAGE_BYTES])
    starts = range(0, len(data), PAGE_BYTES)
    checksums = (crc32c(data[offset : offset + PAGE_BYTES]) ^ layout.MASK32 for offset in starts)
    return b"".join(map(layout.U32.pack, checksums)).ljust(PAGE_BYTES, b"\0")


def rebuild_checksum_file(writer: Writer, cells: Cells) -> None:
    """Replaces the missing pages of the checksum file. Creates the file and the system directory
    from `cells` if they are lost."""
    state = writer.state
    extents: list[Extent] = []
    for file_page, first_page in enumerate(range(0, state.page_count, CHECKSUMS_PER_PAGE)):
        page = (state.find_checksum_offset(first_page) or 0) // PAGE_BYTES
        if not page:
            page = writer.allocate_pages()
            writer.medium.store(page * PAGE_BYTES, build_failing_checksums(state.image, first_page))
        extents.append(Extent(file_page, 1, page, False, 0, is_pinned=True))
    file, system = state.checksums, state.system
    record = file.record if file else _make_hidden_record(stat.S_IFREG)._replace(link_count=1)
    record = writer.store_extents(record._replace(size_bytes=len(extents) * PAGE_BYTES), extents)
    if file:
        writer.replace(file, record)
        return
    ino, version = next(cells)
    changes, names = [(version, record)], {CHECKSUMS_NAME: record.make_name(ino)}
    if system:
        names |= system.names or {}
        changes.append((system.version, writer.store_names(system.record, names)))
    else:
        ino, version = next(cells)
        root = state.nodes[ROOT_INODE]
        changes.append((version, writer.store_names(_make_hidden_record(stat.S_IFDIR), names)))
        changes.append((root.version, root.record.with_system_ino(ino)))
    writer.commit(*changes)


def _make_hidden_record(file_type: int) -> layout.InodeRecord:
    return make_directory_record(0)._replace(mode=file_type | 0o700, flags=layout.INODE_HIDDEN)
