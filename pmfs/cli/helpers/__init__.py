"""The programs that mount(8), umount(8), fsck(8) and mkfs(8) run, each with its caller's syntax."""

import os
import sys
from typing import NoReturn

from pmfs.cli import invoke


def mount_main() -> NoReturn:
    from pmfs.cli.helpers.mount import command

    invoke(command, "mount.fuse.pmfs")


def umount_main() -> NoReturn:
    from pmfs.cli.helpers.umount import command

    invoke(command, "umount.fuse.pmfs")


def fsck_main() -> NoReturn:
    from pmfs.cli.fsck import command

    invoke(command, os.path.basename(sys.argv[0]))


def mkfs_main() -> NoReturn:
    from pmfs.cli.helpers.mkfs import command

    invoke(command, "mkfs.pmfs")
