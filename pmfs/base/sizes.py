"""Parsing and formatting of sizes. Every unit is a power of 1024, as in other mkfs tools."""

import re

MAX_FILE_BYTES = 2**44

_PREFIXES = "KMGTP"
_UNIT_BYTES = {"": 1, "b": 1, "byte": 1, "bytes": 1} | {
    prefix.lower() + suffix: 1024**power
    for power, prefix in enumerate(_PREFIXES, start=1)
    for suffix in ("", "b", "i", "ib")
}
_SIZE = re.compile(r"(?=\.?[0-9])([0-9]{0,30})(?:\.([0-9]{1,30}))?\s*([A-Za-z]*)")
_MAX_SIZE_BYTES = 2**63 - 1


def parse_size(text: str) -> int:
    """Parses a size such as `1G`, `1GiB`, `1.5g`, `512 MB` or `4096`, rounded down to bytes."""
    match = _SIZE.fullmatch(text.strip())
    if match is None:
        raise ValueError(f"{text!r} is not a size: {_get_syntax_hint(text)}")
    integer_part, fraction, unit = match.groups("")
    unit_bytes = _UNIT_BYTES.get(unit.lower())
    if unit_bytes is None:
        raise ValueError(f"{text!r} is not a size: the units are K, M, G, T and P, or bytes")
    if fraction and unit_bytes == 1:
        raise ValueError(f"{text!r} is not a size: a fraction needs a unit, as in 1.5G")
    size_bytes: int = int(integer_part + fraction) * unit_bytes // 10 ** len(fraction)
    if size_bytes > _MAX_SIZE_BYTES:
        raise ValueError(f"{text!r} is too large for a size")
    return size_bytes


def _get_syntax_hint(text: str) -> str:
    if "," in text:
        return "a comma is ambiguous, so write 1.5G or 1500M"
    if text.strip().startswith("-"):
        return "it cannot be negative"
    return "write a number and a unit, as in 512M or 1.5G"


def format_size(size_bytes: int) -> str:
    """Formats `size_bytes` for display, as in `512 bytes` or `1.5 GiB`."""
    if abs(size_bytes) < 1024:
        return "1 byte" if size_bytes == 1 else f"{size_bytes} bytes"
    power = 1
    while power < len(_PREFIXES) and abs(round(size_bytes / 1024**power, 1)) >= 1024:
        power += 1
    number = f"{size_bytes / 1024**power:.1f}".removesuffix(".0")
    return f"{number} {_PREFIXES[power - 1]}iB"
