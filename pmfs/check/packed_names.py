"""Stores the names of an undamaged directory in a tenth of the memory that a dict needs."""

from collections.abc import ItemsView, Iterator, Mapping
from functools import cached_property

from pmfs.check.format.layout import NAME_HEAD, NAME_MAX_BYTES, Name

_REMOVED = bytes(4)  # the inode number in a record that removes a name


class PackedNames(Mapping[bytes, Name]):
    def __init__(self, heads: bytes, packed_names: bytes) -> None:
        self.heads = heads  # the packed `Name` of each entry, in the format of the media
        self._packed_names = packed_names  # the names, separated by slashes

    def __len__(self) -> int:
        return len(self.heads) // NAME_HEAD.size

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._packed_names.split(b"/") if self.heads else ())

    def __getitem__(self, name: bytes) -> Name:
        return self._by_name[name]

    def items(self) -> ItemsView[bytes, Name]:
        """Unpacks the entries without caching them."""
        heads = map(Name._make, NAME_HEAD.iter_unpack(self.heads))
        return dict(zip(self, heads, strict=True)).items()

    @cached_property
    def _by_name(self) -> dict[bytes, Name]:
        return dict(self.items())


def pack_names(records: list[bytes]) -> PackedNames | None:
    """Replays the `records` of a directory. Returns None if one is malformed."""
    size = NAME_HEAD.size
    heads = {record[size:]: record[:size] for record in records}
    packed_names = b"/".join(heads)
    if (
        packed_names.count(b"/") != len(heads) - 1
        or b"\0" in packed_names
        or not heads.keys().isdisjoint((b"", b".", b".."))
        or max(map(len, heads)) > NAME_MAX_BYTES
    ):
        return None
    heads = {name: head for name, head in heads.items() if not head.startswith(_REMOVED)}
    return PackedNames(b"".join(heads.values()), b"/".join(heads))
