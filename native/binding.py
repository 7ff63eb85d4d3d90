"""Describes the cffi module `pmfs.engine._native` and the library that `pmfs run` preloads."""

import hashlib
import os
import re
import sysconfig
from pathlib import Path

from cffi import FFI
from setuptools import Extension

NATIVE = Path("native")
ENGINE = [
    "debug",
    "media",
    "sync",
    "core",
    "restart",
    "space",
    "log",
    "inode",
    "file",
    "dir",
    "clients",
    "engine",
]
# What Python may call. These headers keep to the plain C that cffi can parse.
HEADERS = [
    "debug/api.h",
    "base/results.h",
    "media/format.h",
    "media/media.h",
    "media/faults.h",
    "media/host.h",
    "media/flush.h",
    *(
        f"{directory}/api.h"
        for directory in ("core", "restart", "space", "log", "inode", "file", "dir", "engine")
    ),
    "restart/outcomes.h",
    "clients/fallback.h",
    "seccomp/filters.h",
    "clients/sharing.h",
    "rtree/api.h",
    "fuse/workers/workers.h",
    "crash/flush_trace.h",
    "crash/imports.h",
    "crash/machine.h",
    "crash/sim_client.h",
    "bench/bare_lock.h",
    "bench/empty_server.h",
    "bench/loop.h",
    "bench/stores.h",
    "bench/trace.h",
    "bench/holds.h",
    "bench/tree_mix.h",
    "bench/workload.h",
]


def read_declarations(header: str) -> str:
    text = (NATIVE / header).read_text()
    return re.sub(r"^(#.*|_Static_assert\([^;]*;)$", "", text, flags=re.MULTILINE)


def list_sources(*directories: str) -> list[str]:
    return sorted(str(path) for name in directories for path in (NATIVE / name).rglob("*.c"))


# A daemon shares its memory only with a library of the same sources.
every_file = sorted(NATIVE.rglob("*.[ch]"))
build_id = hashlib.sha256(b"".join(path.read_bytes() for path in every_file)).hexdigest()[:16]
macros: list[tuple[str, str | None]] = [("_GNU_SOURCE", "1"), ("PMFS_BUILD", f"0x{build_id}u")]
flags = ["-std=gnu11", "-O2", "-Wall", "-Wextra", "-fvisibility=hidden", "-fno-plt"]
# A write crosses a dozen files. Other compilers would need a linker plugin for this.
if "gcc" in (os.environ.get("CC") or sysconfig.get_config_var("CC")):
    flags += ["-flto", "-flto-partition=one"]
if os.environ.get("PMFS_WERROR"):
    flags.append("-Werror")
if os.environ.get("PMFS_DEBUG"):  # enables assertions and the check of the lock order
    macros.append(("PMFS_DEBUG", "1"))

builder = FFI()
for name in HEADERS:
    builder.cdef(read_declarations(name))
builder.cdef("""extern "Python" {
    int call_drop_privileges(void *, uint32_t, struct caller *);
    bool call_has_capabilities(void *, uint32_t);
    bool call_is_own_user(void *, uint32_t);
    int call_set_restrictions(void *, uint32_t, uint16_t, struct caller *);
    void call_record_access(void *, uint32_t);
    int call_read_in_snapshot(void *, uint64_t, struct inode_record *);
    void call_reclaim_space(void *);
    void call_collect_pins(void *, uint32_t, uint64_t, uint64_t);
    int call_preserve(void *, uint64_t);
    int64_t call_open_in_snapshot(void *, uint64_t);
}""")
builder.set_source(
    "pmfs.engine._native",
    "".join(f'#include "{name}"\n' for name in HEADERS),
    sources=list_sources(*ENGINE, "rtree", "coherence", "fuse", "seccomp", "crash", "bench"),
    depends=list(map(str, every_file)),
    include_dirs=[str(NATIVE)],
    define_macros=macros,
    libraries=["dl", "m"],
    extra_compile_args=flags,
    extra_link_args=flags,
)

preload_flags = ["-ffunction-sections", "-fdata-sections", "-ftls-model=initial-exec"]
# Not a Python module. What a client never calls is left out.
preload = Extension(
    "pmfs.run._preload",
    sources=list_sources(*ENGINE, "seccomp", "preload"),
    depends=list(map(str, every_file)),
    include_dirs=[str(NATIVE)],
    define_macros=macros,
    undef_macros=["_FORTIFY_SOURCE", "_FILE_OFFSET_BITS", "_TIME_BITS"],
    libraries=["dl", "pthread"],
    extra_compile_args=[*flags, *preload_flags],
    extra_link_args=[
        *flags,
        *preload_flags,
        "-Wl,--gc-sections,--as-needed,-z,defs,-z,now,-z,initfirst",
        # These reduce the page faults of each process's start. gold and mold lack INSERT.
        "-fuse-ld=bfd",
        "-Wl,--sort-section=alignment",
        f"-Wl,-T,{NATIVE}/preload/process/wiped_on_fork.ld",
        f"-Wl,--version-script={NATIVE}/preload/exports.map",
    ],
)

exporter = Extension(
    "pmfs.engine._exporter", sources=list_sources("python"), extra_compile_args=["-Wall", "-Wextra"]
)
