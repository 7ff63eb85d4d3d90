"""The changes that remove a file's capabilities, for the library and for a mount."""

import struct

NAME = "security.capability"
CAPABILITY = struct.pack("<5I", 0x02000000, 1 << 13, 0, 0, 0)

# The mode in which the file is opened, and the change.
CHANGES = {
    "write": ("rb+", lambda fs, file: file.write(b"x")),
    "pwrite": ("rb+", lambda fs, file: file.pwrite(b"x", 1)),
    "append": ("ab", lambda fs, file: file.write(b"x")),
    "appending pwrite": ("ab", lambda fs, file: file.pwrite(b"x", 0)),
    "ftruncate": ("rb+", lambda fs, file: file.truncate(1)),
    "fallocate": ("rb+", lambda fs, file: file.fallocate(0, 9)),
    "punch_hole": ("rb+", lambda fs, file: file.punch_hole(0, 1)),
    "truncate": ("rb", lambda fs, file: fs.truncate("file", 2)),
    "truncating open": ("rb", lambda fs, file: fs.open("file", "wb").close()),
    "chown": ("rb", lambda fs, file: fs.chown("file", 7, -1)),
}


def assert_removes_capabilities(fs, change):
    """Asserts that `change` removes capabilities set before the open, and those set after it."""
    mode, make_change = CHANGES[change]
    with fs.open("file", "wb") as file:
        file.write(b"program")
    fs.setxattr("file", "user.kept", b"")
    fs.setxattr("file", NAME, CAPABILITY)
    with fs.open("file", mode) as file:
        for _ in range(2):
            assert NAME in fs.listxattr("file"), change
            make_change(fs, file)
            assert fs.listxattr("file") == ["user.kept"], change
            fs.setxattr("file", NAME, CAPABILITY)
