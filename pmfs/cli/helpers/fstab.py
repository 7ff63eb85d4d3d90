"""Parses the options of an fstab line, as mount(8) passes them to a helper."""

import re
from dataclasses import dataclass, field

from pmfs.daemon.options import FLAGS

# Each is the option of `pmfs mount` with the same name, but for those in `_LONG_OPTIONS`.
_VALUED_SETTINGS = ("lock", "segment_size", "free_queue", "workers", "cache", "daemon_user")
_SWITCHES = ("parallel_writes", "require_durable", "no_restart")
_LONG_OPTIONS = {"daemon_user": "user"}  # mount(8) has its own user=
_IGNORED = {
    # For mount(8) and systemd.
    *("defaults", "auto", "noauto", "_netdev", "comment", "helper", "uhelper", "silent", "loud"),
    *("user", "nouser", "users", "nousers", "owner", "noowner", "group", "nogroup"),
    # These request the default: every change of a timestamp is durable at once.
    *("atime", "diratime", "norelatime", "nostrictatime"),
    *("lazytime", "nolazytime", "iversion", "noiversion"),
    # These always apply. A remount reads them back from the kernel's mount table.
    *("default_permissions", "user_id", "group_id", "nomand", "symfollow", "seclabel"),
}
_OPTION = re.compile(r'(?:"[^"]*"|[^,])+')  # a quoted value may hold commas


@dataclass
class FstabOptions:
    flags: list[str] = field(default_factory=list)
    settings: dict[str, str | None] = field(default_factory=dict)
    remount: bool = False
    nofail: bool = False

    def to_mount_arguments(self) -> list[str]:
        """Returns the equivalent arguments of `pmfs mount`."""
        settings = [
            f"--{_LONG_OPTIONS.get(name, name).replace('_', '-')}"
            + ("" if value is None else f"={value}")
            for name, value in self.settings.items()
        ]
        return [*settings, "-o", ",".join(self.flags)]


def parse_fstab_options(text: str, *, sloppy: bool) -> FstabOptions:
    options = FstabOptions()
    for option in _OPTION.findall(text):
        name, _, value = option.partition("=")
        if option in FLAGS:
            options.flags.append(option)
        elif option == "remount":
            options.remount = True
        elif option == "nofail":
            options.nofail = True
        elif option in _SWITCHES:
            options.settings[name] = None
        elif name in _VALUED_SETTINGS:
            options.settings[name] = value
        elif not (sloppy or name in _IGNORED or name.startswith(("x-", "X-"))):
            supported = ", ".join(f"{setting}=" for setting in _VALUED_SETTINGS)
            raise ValueError(
                f"unknown option {option!r}; pmfs has {supported}, {', '.join(_SWITCHES)}"
            )
    return options
