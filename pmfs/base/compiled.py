"""Locates the modules that Cython has compiled, and detects a build that is out of date.

A module of `PACKAGES` is compiled if it has a `.pxd` file. The results are in a separate directory,
so that they cannot shadow the sources of a revision that does not check them.
"""

import os
import zlib

PACKAGES = ("pmfs.engine", "pmfs.fs.namespace", "pmfs.library", "pmfs.regions")
_ROOT_DIRECTORY = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
OUTPUT_DIRECTORY = os.path.join(_ROOT_DIRECTORY, "pmfs", "_compiled")
DIGEST_PATH = os.path.join(OUTPUT_DIRECTORY, "digest")


def prefer_compiled_modules(package: str, search_path: list[str]) -> None:
    """Prepends the directory of the compiled modules of `package` to its `search_path`."""
    search_path.insert(0, os.path.join(OUTPUT_DIRECTORY, *package.split(".")[1:]))


def list_sources() -> list[str]:
    """Returns the relative path of each `.pxd` file and of each module that has one.

    The list is empty in an installed wheel, which has no `.pxd` files.
    """
    paths = []
    for package in PACKAGES:
        directory = package.replace(".", "/")
        names = set(os.listdir(os.path.join(_ROOT_DIRECTORY, directory)))
        for name in sorted(names):
            stem, _, suffix = name.rpartition(".")
            if suffix in ("pxd", "py", "pyx") and f"{stem}.pxd" in names:
                paths.append(f"{directory}/{name}")
    return paths


def compute_digest() -> str:
    checksum = 0
    for path in list_sources():
        with open(os.path.join(_ROOT_DIRECTORY, path), "rb", buffering=0) as source:
            checksum = zlib.crc32(source.read(), checksum)
    return f"{checksum:08x}"


def require_current_build() -> None:
    """Raises ImportError in a checkout whose compiled modules were built from other sources."""
    try:
        with open(DIGEST_PATH, "rb", buffering=0) as digest:
            is_current = digest.read().decode() == compute_digest()
    except FileNotFoundError:
        is_current = not list_sources()
    if not is_current:
        raise ImportError(
            f"the compiled modules in {OUTPUT_DIRECTORY} do not match their sources; "
            "run scripts/setup, or python setup.py build_cython --inplace"
        )
