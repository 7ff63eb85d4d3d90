"""Corrects a single wrong byte in a short structure, which its CRC32C identifies.

Wider damage is mistaken for a single wrong byte less than once in 50,000 cases, and the caller
still validates each field of the result.
"""

from functools import cache

from crc32c import crc32c

from pmfs.check.format.layout import U32, VERSION_BYTES


@cache
def _build_syndrome_table(size: int) -> dict[int, tuple[int, int] | None]:
    """Maps each checksum difference to the wrong byte's negative index and its flipped bits, for
    structures of up to `size` bytes. An ambiguous difference maps to None."""
    errors: dict[int, tuple[int, int] | None] = {}
    for distance in range(size):
        for bits in range(1, 256):
            if distance < U32.size:
                difference = bits << 8 * (U32.size - 1 - distance)
            else:
                zeros = bytes(distance - U32.size)
                difference = crc32c(bytes([bits]) + zeros) ^ crc32c(b"\0" + zeros)
            errors[difference] = None if difference in errors else (-1 - distance, bits)
    return errors


def correct_trailing(block: bytes, seed: int) -> bytes | None:
    """Returns `block`, which ends with its checksum, with one wrong byte corrected. Returns None if
    no single byte explains the mismatch."""
    errors = _build_syndrome_table(max(len(block), VERSION_BYTES))
    error = errors.get(crc32c(block[:-4], seed) ^ U32.unpack(block[-4:])[0])
    if error is None or -error[0] > len(block):
        return None
    corrected = bytearray(block)
    corrected[error[0]] ^= error[1]
    return bytes(corrected)


def correct_leading(block: bytes, seed: int) -> bytes | None:
    """Returns `block`, which starts with its checksum, with one wrong byte corrected. Returns None
    if no single byte explains the mismatch."""
    corrected = correct_trailing(block[4:] + block[:4], seed)
    return corrected and corrected[-4:] + corrected[:-4]
