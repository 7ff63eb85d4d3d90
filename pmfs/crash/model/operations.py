"""The expected effect of each operation. Only the operations that succeed reach the model."""

import os
import stat

from pmfs.base.boxes import BOX_XATTR
from pmfs.crash.model.arguments import (
    CAPABILITIES,
    EXCHANGE,
    KEEP_SIZE,
    PAGE_BYTES,
    PUNCH_HOLE,
    ZERO_RANGE,
    create_chunk,
    generate_pattern,
)
from pmfs.crash.model.nodes import (
    ACCESS_ACL,
    DEFAULT_ACL,
    Node,
    apply_mode_to_acl,
    get_page_range,
    inherit_attributes,
    list_nodes,
)
from pmfs.crash.model.state import (
    PoolState,
    describe_snapshot,
    describe_snapshots_mode,
    describe_tree,
)
from pmfs.crash.operation import Operation


class Model:
    def __init__(self) -> None:
        self.now_ns = 1
        self.root: Node | None = None
        self._is_format_2 = self._is_upgraded = True
        self._aliases: dict[str, Node] = {}
        self._snapshots: dict[str, Node] = {}  # their roots, which never change
        self._snapshots_mode = 0o700

    def copy(self) -> Model:
        model = Model()
        copies: dict[Node, Node] = {}
        model.now_ns, model.root = self.now_ns, self.root and self.root.copy(copies)
        model._aliases = {alias: node.copy(copies) for alias, node in self._aliases.items()}
        model._snapshots, model._snapshots_mode = dict(self._snapshots), self._snapshots_mode
        model._is_format_2, model._is_upgraded = self._is_format_2, self._is_upgraded
        return model

    def get_page_layout(self) -> dict[str, set[int]]:
        """Returns each file's allocated pages, of which `get_state` has only the count."""
        return (
            {path: node.pages for path, node in self._list_all_nodes().items()} if self.root else {}
        )

    def get_state(self) -> PoolState:
        if self.root is None:
            return None
        state = describe_tree(self.root) | describe_snapshots_mode(self._snapshots_mode)
        for name, root in self._snapshots.items():
            state |= describe_snapshot(name, describe_tree(root))
        return state

    # The pool

    def mkfs(self, is_format_2: bool = True) -> None:
        self.root = Node(stat.S_IFDIR | 0o755, 1, 1, 1, (os.geteuid(), os.getegid()))
        self._is_upgraded = is_format_2

    def upgrade(self) -> None:
        self._is_upgraded = True

    def mount(self) -> None:
        self._is_format_2 = self._is_upgraded

    def leave_live_log(self) -> None:
        """Changes no visible state, like each of the empty methods below."""

    def unmount(self) -> None: ...

    def set_host_full(self, is_full: bool) -> None: ...

    def remove_pool_file(self) -> None: ...

    def grow(self) -> None: ...

    def open(self, path: str) -> None: ...

    def close(self) -> None: ...

    def start_sharing(self) -> None: ...

    def open_as(self, path: str, alias: str) -> None:
        self._aliases[alias] = self._find_node(path)

    def fill_pool(self) -> None:
        self._update_mtime("")

    def use_up_reserve(self) -> None: ...

    # Snapshots

    def create_snapshot(self, name: str) -> None:
        self._snapshots[name] = self._find_node("").copy({})

    def delete_snapshot(self, name: str) -> None:
        del self._snapshots[name]

    def chmod_snapshots(self, mode: int) -> None:
        self._snapshots_mode = mode

    def roll_back(self, name: str) -> None:
        self.root = self._snapshots[name].copy({})

    # Names

    def create(self, path: str, mode: int, device: int = 0) -> None:
        self._set_entry(path, self._create_node(path.rpartition("/")[0], mode, device))

    def create_unnamed(self, directory: str, alias: str) -> None:
        self._aliases[alias] = self._create_node(directory, stat.S_IFREG | 0o644)

    def rename_with_whiteout(self, old: str, new: str) -> None:
        self.rename(old, new, 0)
        self.create(old, stat.S_IFCHR)

    def symlink(self, path: str, size: int) -> None:
        self.create(path, stat.S_IFLNK | 0o777)
        self._find_node(path).content = generate_pattern(self.now_ns, 0, size)

    def link(self, old: str, new: str) -> None:
        self._set_entry(new, self._update_ctime(old))

    def unlink(self, path: str) -> None:
        self._update_ctime(path)
        self._set_entry(path, None)

    def rmdir(self, path: str) -> None:
        self._set_entry(path, None)

    def rename(self, old: str, new: str, flags: int) -> None:
        moved = self._find_node(old)
        other = self._find_node(new.rpartition("/")[0]).children.get(new.rpartition("/")[2])
        if other is moved:
            return
        for node in filter(None, (moved, other)):
            node.ctime = self.now_ns
        self._set_entry(old, other if flags == EXCHANGE else None)
        self._set_entry(new, moved)

    def create_many(self, directory: str, count: int) -> None:
        for index in range(count):
            self.create(f"{directory}/m{index}", stat.S_IFREG | 0o644)

    # Attributes

    def chmod(self, path: str, mode: int) -> None:
        node = self._update_ctime(path)
        node.mode = stat.S_IFMT(node.mode) | mode
        if ACCESS_ACL in node.xattrs:
            node.xattrs[ACCESS_ACL] = apply_mode_to_acl(node.xattrs[ACCESS_ACL], mode)

    def chown(self, path: str, uid: int, gid: int) -> None:
        self._update_ctime(path).owner = (uid, gid)

    def change_owner(self, path: str, uid: int) -> None:
        node = self._update_ctime(path)
        node.owner = (uid, node.owner[1])
        node.mode &= ~stat.S_ISUID
        del node.xattrs[CAPABILITIES]

    def utime(self, path: str, atime_ns: int, mtime_ns: int) -> None:
        node = self._update_ctime(path)
        node.atime, node.mtime = atime_ns, mtime_ns

    def record_access(self, path: str) -> None:
        self._find_node(path).atime = self.now_ns

    def set_flags(self, path: str, flags: int) -> None:
        self._update_ctime(path).restrictions = flags

    def set_xattr(self, path: str, name: bytes, size: int) -> None:
        self._update_ctime(path).xattrs[name] = generate_pattern(self.now_ns, 0, size)

    def remove_xattr(self, path: str, name: bytes) -> None:
        del self._update_ctime(path).xattrs[name]

    def set_acl(self, path: str, acl: bytes, mode: int) -> None:
        self.chmod(path, mode)
        self._find_node(path).xattrs[ACCESS_ACL] = acl

    def set_default_acl(self, path: str, acl: bytes) -> None:
        self._update_ctime(path).xattrs[DEFAULT_ACL] = acl

    # Regions

    def set_box(self, path: str, text: bytes) -> None:
        self._update_ctime(path).xattrs[BOX_XATTR] = text

    def create_index(self, name: bytes, dimensions: int, width: int) -> None:
        self._find_node("").indexes[name] = dimensions

    def enable_copy_on_write(self, name: bytes) -> None: ...

    def drop_index(self, name: bytes) -> None:
        del self._find_node("").indexes[name]
        for node in self._list_all_nodes().values():
            node.ranges = [entry for entry in node.ranges if entry[0] != name]

    def insert_chunks(self, name: bytes, path: str, *numbers: int) -> None:
        """Only one chunk is inserted or deleted atomically, so a step passes one number."""
        dimensions = self._find_node("").indexes[name]
        self._find_node(path).ranges += [
            (name, *create_chunk(number, dimensions)) for number in numbers
        ]

    def delete_chunks(self, name: bytes, path: str, *numbers: int) -> None:
        for number in numbers:
            self._find_node(path).ranges.remove(
                (name, *create_chunk(number, self._find_node("").indexes[name]))
            )

    # Contents

    def write(self, path: str, offset: int, size: int, salt: int = 0) -> None:
        self._write_data(path, offset, generate_pattern(self.now_ns, offset + salt, size))

    def client_write(self, client: int, path: str, offset: int, size: int, salt: int = 0) -> None:
        self.write(path, offset, size, salt)

    def client_append(self, client: int, path: str, size: int, salt: int = 0) -> None:
        self.append(path, size, salt)

    def append(self, path: str, size: int, salt: int = 0) -> None:
        self._write_data(
            path, len(self._find_node(path).content), generate_pattern(self.now_ns, salt, size)
        )

    def rewrite(self, path: str, offset: int, size: int, times: int) -> None:
        self.write(path, offset, size)

    def truncate(self, path: str, size: int) -> None:
        node = self._update_mtime(path)
        if size <= len(node.content):
            node.discard(node.pages - set(get_page_range(0, size)))
            node.pages &= set(get_page_range(0, size))
        node.has_unlogged_loss &= size > 0
        node.content = node.content[:size].ljust(size, b"\0")

    def allocate(self, path: str, mode: int, offset: int, size: int) -> None:
        node, end = self._update_mtime(path), offset + size
        if not mode & KEEP_SIZE:
            node.content = node.content.ljust(end, b"\0")
        whole_pages = range(-(-offset // PAGE_BYTES), end // PAGE_BYTES)
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            node.discard(whole_pages)
            zeros = bytes(len(node.content[offset:end]))
            node.content = node.content[:offset] + zeros + node.content[end:]
        if mode & PUNCH_HOLE:
            node.pages -= set(whole_pages)
        else:
            node.pages.update(get_page_range(offset, end))

    def mark_lost(self, path: str, offset: int, size: int) -> None:
        node = self._update_mtime(path)
        pages = get_page_range(offset, min(offset + size, len(node.content)))
        start, end = pages.start * PAGE_BYTES, pages.stop * PAGE_BYTES
        zeros = bytes(len(node.content[start:end]))
        node.content = node.content[:start] + zeros + node.content[end:]
        node.discard(pages)
        node.pages.update(pages)
        node.lost.update(pages)

    def mark_lost_without_space(self, path: str, offset: int, size: int) -> None:
        self._find_node(path).has_unlogged_loss = True

    def clone(self, source: str, target: str) -> None:
        old, node = self._find_node(source), self._replace_file(target)
        node.content, node.pages, node.written = old.content, set(old.written), set(old.written)

    def share_pages(self, path: str, offset: int, source: str, start: int, size: int) -> None:
        self._write_data(path, offset, self._find_node(source).content[start : start + size])

    def clone_exactly(self, path: str, offset: int, source: str, start: int, size: int) -> None:
        self.share_pages(path, offset, source, start, size or len(self._find_node(source).content))

    # Direct mappings

    def pin(self, path: str) -> None:
        """Changes no visible state, because recovery frees the holes that pinning fills."""

    def track_stores(self, path: str) -> None:
        self._find_node(path).is_mapped_writable = True

    def untrack_stores(self, path: str) -> None:
        self._find_node(path).is_mapped_writable = False

    def store(self, path: str, offset: int) -> None:
        node, word = self._find_node(path), generate_pattern(self.now_ns, offset, 8)
        if offset < len(node.content):
            node.content = node.content[:offset] + word + node.content[offset + 8 :]
            node.pages.add(offset // PAGE_BYTES)
            node.written.add(offset // PAGE_BYTES)
        if node.is_mapped_writable:
            self._update_mtime(path)

    def sync_mapping(self, path: str, last_store: int) -> None:
        self.store(path, last_store)

    def unpin(self, path: str, last_store: int | None = None) -> None:
        if last_store is not None:
            self.store(path, last_store)

    # Transactions

    def transact(self, *steps: Operation) -> None:
        for step in steps:
            match step.name, step.arguments:
                case "write_bytes", (path, size):
                    self._replace_file(path)
                    self._write_data(path, 0, generate_pattern(self.now_ns, size, size))
                case "append", (path, size):
                    old, node = self._find_node(path), self._replace_file(path)
                    node.content, node.pages = old.content, set(old.written)
                    node.written = set(old.written)
                    self.append(path, size)
                case "mkdir", (path,):
                    self.create(path, stat.S_IFDIR | 0o777)
                case "rename", (source, target):
                    self.rename(source, target, 0)
                case "read_bytes", _:
                    pass
                case _:
                    step.perform(self)

    def abort(self, *steps: Operation) -> None: ...

    def _create_node(self, directory: str, mode: int, device: int = 0) -> Node:
        now_ns = self.now_ns
        node = Node(mode, now_ns, now_ns, now_ns, (0, 0), device, now_ns * self._is_format_2)
        inherit_attributes(node, self._find_node(directory))
        return node

    def _write_data(self, path: str, offset: int, data: bytes) -> None:
        node, end = self._update_mtime(path), offset + len(data)
        node.pages.update(get_page_range(offset, end))
        node.written.update(get_page_range(offset, end))
        node.lost -= node.written
        node.content = node.content[:offset].ljust(offset, b"\0") + data + node.content[end:]

    def _replace_file(self, path: str) -> Node:
        """Creates an empty file at `path`, with the attributes of the file that it replaces."""
        directory, _, name = path.rpartition("/")
        old = self._find_node(directory).children.get(name)
        self.create(path, stat.S_IFREG | 0o666)
        node = self._find_node(path)
        if old:
            old.ctime = self.now_ns
            node.mode, node.owner = old.mode & ~stat.S_ISUID, old.owner
            node.xattrs = {key: value for key, value in old.xattrs.items() if key != CAPABILITIES}
        return node

    def _list_all_nodes(self) -> dict[str, Node]:
        return list_nodes(self._find_node(""))

    def _find_node(self, path: str) -> Node:
        node = self._aliases.get(path, self.root)
        if node is None:
            raise ValueError("a workload must start with mkfs")
        for name in path.split("/")[1:]:
            node = node.children[name]
        return node

    def _update_ctime(self, path: str) -> Node:
        node = self._find_node(path)
        node.ctime = self.now_ns
        return node

    def _update_mtime(self, path: str) -> Node:
        node = self._update_ctime(path)
        node.mtime = self.now_ns
        return node

    def _set_entry(self, path: str, node: Node | None) -> None:
        directory, _, name = path.rpartition("/")
        children = self._update_mtime(directory).children
        if node is None:
            del children[name]
        else:
            children[name] = node
