"""Builds the `pmfs` executable, and describes the shared objects that LD_PRELOAD names."""

import os
import platform
import shlex
import subprocess
import sysconfig
from pathlib import Path

from setuptools import Command, Extension

LAUNCHER_SOURCE = "native/launcher/main.c"
# The values of ${PLATFORM} in glibc's loader, for 64-bit and for 32-bit programs.
_X86_64_PLATFORMS, _X86_PLATFORMS = ["x86_64", "haswell", "xeon_phi"], ["i586", "i686"]


class BuildLauncher(Command):
    """Takes the role of `build_scripts`, so that the executable is installed into `bin`."""

    def initialize_options(self) -> None:
        self.build_dir: str | None = None

    def finalize_options(self) -> None:
        self.set_undefined_options("build", ("build_scripts", "build_dir"))

    def get_source_files(self) -> list[str]:
        return [LAUNCHER_SOURCE]

    def run(self) -> None:
        assert self.build_dir
        executable = Path(self.build_dir, "pmfs")
        executable.parent.mkdir(parents=True, exist_ok=True)
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
        flags = ["-std=gnu11", "-O2", "-Wall", "-Wextra", "-D_GNU_SOURCE"]
        flags += ["-Werror"] if os.environ.get("PMFS_WERROR") else []
        for name in ("CFLAGS", "LDFLAGS"):
            flags += shlex.split(os.environ.get(name, ""))
        subprocess.run([*compiler, LAUNCHER_SOURCE, *flags, "-o", executable], check=True)


def describe_loaders() -> list[Extension]:
    """Returns the extensions that loader.c describes.

    A compiler that has no 32-bit mode omits the 32-bit ones.
    """
    suffix = os.environ.get("SETUPTOOLS_EXT_SUFFIX") or sysconfig.get_config_var("EXT_SUFFIX")
    auxiliary_flags = [f"-Wl,--auxiliary=$ORIGIN/_preload{suffix}"]
    loaders = [_describe_loader("default", [], auxiliary_flags)]
    if platform.machine() == "x86_64":
        loaders += [_describe_loader(name, [], auxiliary_flags) for name in _X86_64_PLATFORMS]
        loaders += [_describe_loader(name, ["-m32"], []) for name in _X86_PLATFORMS]
    return loaders


def _describe_loader(name: str, target_flags: list[str], link_flags: list[str]) -> Extension:
    return Extension(
        f"pmfs.run._pmfs_loader_{name}",
        sources=["native/launcher/loader.c"],
        extra_compile_args=target_flags,
        extra_link_args=[*target_flags, "-nostdlib", *link_flags],
        optional=bool(target_flags),
    )
