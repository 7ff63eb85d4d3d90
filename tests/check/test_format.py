"""Compares the tables of docs/format.md with the structs of the engine and of the checker."""

import re
import struct
from pathlib import Path

import pytest

from pmfs.check.format import layout, rtree_layout, superblock, superblock_records
from pmfs.engine import ffi, lib

FORMAT_DOCUMENT = (Path(__file__).parents[2] / "docs" / "format.md").read_text()


def parse_documented_structs():
    tables = re.findall(
        r"^\| `(\w+)`[^|]*\| offset \| bytes .*\n.*\n((?:\|.*\n)+)", FORMAT_DOCUMENT, re.M
    )
    row = re.compile(r"^\| `(\w+)` \| (\d+) \| (\d+) \|", re.M)
    return {
        name: [(field, int(offset), int(size)) for field, offset, size in row.findall(rows)]
        for name, rows in tables
    }


STRUCTS = parse_documented_structs()
HEAD = "<IBBHI"
READERS = {
    "superblock": layout.IDENTITY.format + "Q" * superblock.WORDS.index("spare") + "64s",
    "shutdown_counts": superblock_records.SHUTDOWN_COUNTS.struct.format,
    "mirror_label": superblock_records.MIRROR_LABEL.struct.format,
    "bad_pages": superblock_records.BAD_PAGES.struct.format,
    "version": f"{layout.VERSION_HEAD.format}{layout.INODE_RECORD.size}s",
    "inode_record": layout.INODE_RECORD.format,
    "tx_log": layout.TX_LOG.format,
    "log_root": layout.LOG_ROOT.format,
    "log_header": layout.LOG_HEADER.format + "Q",
    "entry_head": HEAD,
    "extent_entry": "12s" + layout.EXTENT_ENTRY.format.removeprefix(HEAD),
    "map_entry": "12s" + layout.MAP_ENTRY.format.removeprefix(HEAD),
    "record_entry": "12s" + layout.RECORD_ENTRY.format.removeprefix(HEAD),
    "rtree_anchor": rtree_layout.ANCHOR.format + "QQ",
    "rtree_node": rtree_layout.NODE_HEAD.format,
    "rtree_entry": rtree_layout.ENTRY_HEAD.format + "64s",
}


def test_every_documented_struct_has_a_reader():
    assert STRUCTS.keys() == READERS.keys()


@pytest.mark.parametrize("name", READERS)
def test_documented_struct_matches_the_engine(name):
    fields = ffi.typeof(f"struct {name}").fields
    assert STRUCTS[name] == [(field, f.offset, ffi.sizeof(f.type)) for field, f in fields]


@pytest.mark.parametrize("name", READERS)
def test_documented_struct_matches_the_checker(name):
    sizes = []
    for count, code in re.findall(r"(\d*)([a-zA-Z])", READERS[name]):
        sizes += [int(count)] if code == "s" else [struct.calcsize(f"<{code}")] * int(count or 1)
    assert [size for _, _, size in STRUCTS[name]] == sizes


def test_the_checker_names_fields_in_the_documented_order():
    def get_field_names(struct_name):
        return tuple(field for field, _, _ in STRUCTS[struct_name])

    assert layout.InodeRecord._fields == get_field_names("inode_record")
    assert layout.LogRoot._fields == get_field_names("log_root")
    assert tuple(dict.fromkeys(superblock.WORDS)) == get_field_names("superblock")[7:]


def test_superblock_record_offsets_match_the_engine():
    assert superblock_records.MIRROR_LABEL.start == lib.MIRROR_LABEL_OFFSET
    assert superblock_records.BAD_PAGES.start == lib.BAD_PAGES_OFFSET


def test_rtree_offsets_match_the_documentation():
    anchor, node = (
        {f: offset for f, offset, _ in STRUCTS[n]} for n in ("rtree_anchor", "rtree_node")
    )
    assert (anchor["root_page"], anchor["next_page"]) == (
        rtree_layout.ROOT_OFFSET,
        rtree_layout.NEXT_OFFSET,
    )
    assert node["checksum"] == rtree_layout.STATE_BYTES
    assert node["state_checksums"] == rtree_layout.STATE_BYTES + rtree_layout.NODE_IDENTITY.size
    assert node["logged_state"] == rtree_layout.LOGGED_STATE_OFFSET


@pytest.mark.parametrize(("module", "min_count"), [(layout, 25), (rtree_layout, 4)])
def test_the_checker_and_the_engine_agree_on_constants(module, min_count):
    shared = [name for name in dir(module) if name.isupper() and hasattr(lib, name)]
    assert len(shared) >= min_count
    assert {n: getattr(module, n) for n in shared} == {n: getattr(lib, n) for n in shared}
