"""The workloads of the R-trees: the box attribute, named indexes, and each split and merge."""

import errno
from collections.abc import Iterator
from dataclasses import replace

from pmfs.base.boxes import BOX_XATTR
from pmfs.crash.model.arguments import EXCHANGE
from pmfs.crash.operation import Operation, TreeChanges, Workload, create_step
from pmfs.crash.workloads.setups import FILE, ONE_FILE, REMOUNT, TREE, create_workload

_NAME = b"chunks"
_NARROW = 6
_WIDE = 56  # the smallest width whose bitmap has two words
_BOXED = (
    *TREE,
    create_step("set_box", "/a", b"0,0,1,1"),
    create_step("set_box", "/c", b"-5,2,7,inf"),
)

# Chunks are inserted and deleted in order. Each tuple has the node width, the number of insertions,
# the number of deletions, and the last operation's change to each level's node count.
_TREE_CHANGES: dict[str, tuple[int, int, int, tuple[int, ...]]] = {
    "leaf-root-split": (_NARROW, 7, 0, (1, 1)),
    "leaf-split": (_NARROW, 10, 0, (1,)),
    "inner-root-split": (_NARROW, 17, 0, (0, 1, 1)),
    "inner-split": (_NARROW, 26, 0, (0, 1)),
    "leaf-merge": (_NARROW, 30, 2, (-1,)),
    "inner-merge": (_NARROW, 30, 5, (-1, -1)),
    "root-shrink": (_NARROW, 30, 14, (-1, -1, -1)),
    "wide-leaf-split": (_WIDE, 57, 0, (1, 1)),
    "wide-leaf-merge": (_WIDE, 64, 8, (-1, -1)),
    "wide-full-parent": (_WIDE, 1223, 0, (1,)),
    "wide-inner-split": (_WIDE, 1224, 0, (0, 1, 1)),
    "wide-inner-merge": (_WIDE, 1300, 162, (-1, -1, -1)),
}
# The cases that change both words of a bitmap, and so use its log.
_LOGGED = {"wide-leaf-split", "wide-leaf-merge", "wide-full-parent", "wide-full-parent-copying"}


def _insert_chunks(*numbers: int, path: str = "/a") -> Operation:
    return create_step("insert_chunks", _NAME, path, *numbers)


def _delete_chunks(*numbers: int) -> Operation:
    return create_step("delete_chunks", _NAME, "/a", *numbers)


def _create_index(count: int, width: int = _NARROW, dimensions: int = 2) -> tuple[Operation, ...]:
    return create_step("create_index", _NAME, dimensions, width), _insert_chunks(*range(count))


def _create_tree_workload(name: str, *, copies: bool = False) -> Workload:
    width, inserted, deleted, growth = _TREE_CHANGES[name]
    setup = _create_index(
        inserted if deleted else inserted - 1, width, 2 if width == _NARROW else 1
    )
    step = _delete_chunks(deleted - 1) if deleted else _insert_chunks(inserted - 1)
    if deleted:
        setup += (_delete_chunks(*range(deleted - 1)),)
    if copies:
        name, setup = f"{name}-copying", (*setup, create_step("enable_copy_on_write", _NAME))
    changes = TreeChanges(growth, copies, name in _LOGGED)
    return create_workload(f"tree-{name}", (*ONE_FILE, *setup), step, tree_changes=changes)


def _add_second_crash(workload: Workload) -> Workload:
    return replace(workload, name=f"twice-{workload.name}", second_crashes=1)


def create_targeted() -> Iterator[Workload]:
    """Yields the workloads that together depend on every flush and fence of a tree."""
    yield create_workload(
        "box-first", ONE_FILE, create_step("set_box", "/a", b"1,2"), create_step("unlink", "/a")
    )
    yield create_workload("box-change", _BOXED, create_step("set_box", "/a", b"3,3,4,4"))
    second = create_step("create_index", b"second", 1, _NARROW)
    yield create_workload(
        "index-drop", (*ONE_FILE, *_create_index(1), second), create_step("drop_index", _NAME)
    )
    yield _create_tree_workload("leaf-root-split")
    yield _create_tree_workload("root-shrink")
    yield _create_tree_workload("inner-split", copies=True)
    yield _add_second_crash(_create_tree_workload("wide-leaf-split"))


def _create_box_workloads() -> Iterator[Workload]:
    steps = {
        "add": create_step("set_box", "/d", b"1e3 2 1e4 2\n"),
        "same": create_step("set_box", "/a", b"0, 0, 1, 1"),
        "other-dimensions": create_step("set_box", "/a", b"0,0,0,1,1,1"),
        "remove": create_step("remove_xattr", "/a", BOX_XATTR),
        "other-attribute": create_step("set_xattr", "/a", b"user.new", 20),
        "link": create_step("link", "/a", "/e/new"),
        "unlink": create_step("unlink", "/a"),
        "unlink-one": create_step("unlink", "/c"),
        "rename-over": create_step("rename", "/c", "/a", 0),
        "exchange": create_step("rename", "/a", "/d/c", EXCHANGE),
        "tx-replace": create_step(
            "transact", create_step("write_bytes", "/a", 9), create_step("append", "/c", 9)
        ),
        "tx-names": create_step(
            "transact", create_step("unlink", "/a"), create_step("rename", "/c", "/a")
        ),
        "tx-aborted": create_step(
            "abort", create_step("write_bytes", "/a", 9), create_step("unlink", "/c")
        ),
    }
    for name, step in steps.items():
        yield create_workload(f"box-{name}", _BOXED, step, *REMOUNT)
    for name in ("other-dimensions", "tx-replace"):
        yield _add_second_crash(create_workload(f"box-{name}", _BOXED, steps[name]))
    yield _add_second_crash(
        create_workload(
            "box-orphan",
            (*_BOXED, create_step("open", "/a")),
            create_step("unlink", "/a"),
            create_step("close"),
        )
    )
    yield create_workload(
        "box-root",
        ONE_FILE,
        create_step("set_box", "", b"1,2"),
        create_step("remove_xattr", "", BOX_XATTR),
    )
    many = [create_step("set_box", f"/m{index}", b"%d,%d" % (index, index)) for index in range(56)]
    setup = (*ONE_FILE, create_step("create_many", "", 56), *many[:-1])
    yield create_workload(
        "box-split", setup, many[-1], tree_changes=TreeChanges((1, 1)), pool_pages=512
    )


def _create_index_workloads() -> Iterator[Workload]:
    steps = (
        create_step("create_index", _NAME, 4, _NARROW),
        _insert_chunks(1),
        _insert_chunks(1),
        _delete_chunks(1),
        _delete_chunks(1),
    )
    yield create_workload("index-life", ONE_FILE, *steps, create_step("drop_index", _NAME))
    two_files = (*TREE, *_create_index(9), _insert_chunks(3, 4, 20, path="/b"))
    yield _add_second_crash(
        create_workload(
            "index-loses-file",
            two_files,
            create_step("unlink", "/a"),
            create_step("create", "/a", FILE),
        )
    )
    yield create_workload(
        "index-file-replaced",
        two_files,
        create_step("transact", create_step("write_bytes", "/a", 9)),
    )
    yield create_workload(
        "index-file-open",
        (*two_files, create_step("open", "/a")),
        create_step("unlink", "/a"),
        create_step("close"),
    )
    # The removed file is too small a fraction of the indexed files for its entries to be deleted at
    # once.
    others = [_insert_chunks(index, path=f"/m{index}") for index in range(9)]
    many_files = (*ONE_FILE, create_step("create_many", "", 9), *_create_index(3), *others)
    yield create_workload(
        "index-hides-file",
        many_files,
        create_step("unlink", "/a"),
        create_step("create", "/a", FILE),
        *REMOUNT,
    )
    yield create_workload(
        "index-grow",
        (*_BOXED, *_create_index(9)),
        create_step("grow"),
        _insert_chunks(9),
        spare_pages=128,
    )
    large = (*ONE_FILE, *_create_index(100, width=100, dimensions=4))
    yield create_workload(
        "tree-large-nodes", large, _insert_chunks(100), tree_changes=TreeChanges((1, 1), logs=True)
    )


def _create_full_pool_workloads() -> Iterator[Workload]:
    rejected = (
        _insert_chunks(9),
        create_step("create_index", b"second", 1, _NARROW),
        create_step("set_box", "/b", b"1,2"),
    )
    steps = [step.with_expected_errno(errno.ENOSPC) for step in rejected]
    yield create_workload(
        "full-tree-refusals",
        (*_BOXED, *_create_index(9), create_step("fill_pool")),
        *steps,
        *REMOUNT,
    )
    yield create_workload(
        "full-tree-unlink",
        (*_BOXED, *_create_index(12), create_step("fill_pool")),
        create_step("unlink", "/a"),
    )
    for copies in (False, True):
        merge = _create_tree_workload("inner-merge", copies=copies)
        yield replace(
            merge, name=f"full-{merge.name}", setup=(*merge.setup, create_step("fill_pool"))
        )


def create_extended() -> Iterator[Workload]:
    for name, (width, *_) in _TREE_CHANGES.items():
        for copies in (False, True):
            yield _create_tree_workload(name, copies=copies)
        if width == _NARROW or "leaf" in name:
            yield _add_second_crash(_create_tree_workload(name))
    yield from (
        *_create_box_workloads(),
        *_create_index_workloads(),
        *_create_full_pool_workloads(),
    )
