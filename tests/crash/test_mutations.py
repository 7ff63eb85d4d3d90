"""Weakens the persist layer in a copy of the source, builds that, and runs its explorer."""

import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.native.test_native import list_cases

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

ROOT = Path(__file__).parents[2]
BUILD = "import runpy; runpy.run_path('native/binding.py')['builder'].compile()"

MEDIA, MSYNC = "native/media/media.c", "native/media/msync.c"
FLUSH_SOURCE, LOOPS = "native/media/flush.c", "native/media/flush_variants.h"
CRC = "native/media/crc32c.c"
CACHED_PAGE = """return crc32c_copy_page(target, page);
    if (cpu_can_fold() && (uintptr_t)target"""
REPLICA_BASE = "media_get_replica_base(media, replica)"
FLUSH = f"flush_range({REPLICA_BASE} + offset, size)"
SYNC = f"msync_range({REPLICA_BASE}, media->size_bytes)"
CACHED_COPY = "flush_range(memcpy(target, source, size), size)"
TAIL = "(to + tail_offset, from + tail_offset, size - tail_offset)"

MUTATIONS = {
    "no-drain": (MEDIA, "if (drains)", "if (drains && false)"),
    "no-flush": (MEDIA, FLUSH, "(void)0"),
    "short-flush": (MEDIA, FLUSH, f"flush_range({REPLICA_BASE} + offset, size > 64 ? 64 : size)"),
    "plain-copy": (MEDIA, "flush_copy(", "memcpy("),
    "cached-page": (MEDIA, "crc32c_stream_page(", "crc32c_copy_page("),
    "empty-fence": (FLUSH_SOURCE, "SELECTED(fence)();", ""),
    "unflushed-copy": (FLUSH_SOURCE, CACHED_COPY, "memcpy(target, source, size)"),
    "unflushed-head": (FLUSH_SOURCE, "copy_through_cache(to, from,", "memcpy(to, from,"),
    "unflushed-tail": (FLUSH_SOURCE, f"copy_through_cache{TAIL}", f"memcpy{TAIL}"),
    "cached-body": (FLUSH_SOURCE, "SELECTED(stream)(to +", "memcpy(to +"),
    "every-other-line": (LOOPS, "line += line_bytes", "line += 2 * line_bytes"),
    "no-partial-last-line": (LOOPS, "line < end", "line + line_bytes <= end"),
    "unaligned-first-line": (LOOPS, "(uintptr_t)address & -line_bytes", "(uintptr_t)address"),
    "no-msync": (MSYNC, SYNC, "0"),
    "short-msync": (MSYNC, SYNC, f"msync_range({REPLICA_BASE}, media->size_bytes - 4096)"),
    "late-msync": (MSYNC, SYNC, f"msync_range({REPLICA_BASE} + 4096, media->size_bytes - 4096)"),
    "async-msync": (MSYNC, "MS_SYNC", "MS_ASYNC"),
    "no-msync-of-a-mapping": (MEDIA, "return msync_range(address, size);", "return 0;"),
    "no-flush-of-a-mapping": (MEDIA, "    flush_range(address, size);\n", ""),
    "no-fence-of-a-mapping": (MEDIA, "size);\n    flush_fence();", "size);"),
    "one-replica-flushed": (MEDIA, FLUSH, "flush_range(media->base + offset, size)"),
    "joins-a-begun-msync": (MSYNC, "(seen.leader == process ? 2 : 1)", "1"),
    "no-write-back": ("native/clients/recovery.c", "persist_again(", "(void)("),
}


# The explorer sees the loops of flush.c. Only tests/native/flush_test.c sees the instructions.
INSTRUCTION_MUTATIONS = {
    "x86_64": {
        "no-clwb": (FLUSH_SOURCE, '"clwb (%0)"', '""'),
        "no-clflushopt": (FLUSH_SOURCE, '"clflushopt (%0)"', '"prefetcht0 (%0)"'),
        "clflush-of-the-next-line": (FLUSH_SOURCE, '"clflush (%0)"', '"clflush 64(%0)"'),
        "cached-avx512": (FLUSH_SOURCE, '"vmovdqu64", "vmovntdq"', '"vmovdqu64", "vmovdqu64"'),
        "cached-avx": (FLUSH_SOURCE, '"vmovdqu", "vmovntdq"', '"vmovdqu", "vmovdqu"'),
        "cached-sse2": (FLUSH_SOURCE, '"movntdq"', '"movdqu"'),
        "no-sfence": (FLUSH_SOURCE, '"sfence"', '"lfence"'),
    },
    "aarch64": {
        "no-cvap": (FLUSH_SOURCE, "c7, c12, #1", "c7, c10, #1"),
        "no-cvac": (FLUSH_SOURCE, '"dc cvac, %0"', '""'),
        "no-dsb": (FLUSH_SOURCE, '"dsb sy"', '"dmb ishst"'),
    },
}[platform.machine()] | {
    "cached-summed-page": (CRC, "    if (cpu_can_fold() && (uintptr_t)target", CACHED_PAGE),
}


def replace_once(path, old, new):
    source = path.read_text()
    assert source.count(old) == 1
    path.write_text(source.replace(old, new))


def run_quick_test_with(directory, path, old, new):
    for part in ("pmfs", "native"):
        shutil.copytree(
            ROOT / part, directory / part, ignore=shutil.ignore_patterns("_native*.so", "*.pyc")
        )
    replace_once(directory / path, old, new)
    environment = {**os.environ, "PYTHONPATH": str(directory), "PMFS_WERROR": ""}
    options = {"cwd": directory, "env": environment, "capture_output": True, "text": True}
    subprocess.run([sys.executable, "-c", BUILD], check=True, **options)
    command = [sys.executable, "-m", "pmfs", "crashtest", "--quick", "--json"]
    result = subprocess.run(command, check=False, **options)
    return result.returncode, json.loads(result.stdout)["details"]


@pytest.mark.parametrize("name", MUTATIONS)
def test_a_weakened_call_fails_the_quick_run(tmp_path, name):
    status, failures = run_quick_test_with(tmp_path, *MUTATIONS[name])
    assert status == 1
    assert any(failure["where"] != "without a crash" for failure in failures)


def test_an_equally_strong_call_passes(tmp_path):
    equivalent = f"msync({REPLICA_BASE}, media->size_bytes, MS_SYNC)"
    assert run_quick_test_with(tmp_path, MSYNC, SYNC, equivalent) == (0, [])


def run_flush_tests_with(directory, path, old, new):
    """Returns the exit status of each case of tests/native/flush_test.c."""
    shutil.copytree(ROOT / "native", directory / "native")
    replace_once(directory / path, old, new)
    sources = [
        *(ROOT / "tests/native" / name for name in ("flush_test.c", "single_step.c", "harness.c")),
        *(
            path
            for part in ("debug", "media", "sync")
            for path in directory.glob(f"native/{part}/*.c")
        ),
    ]
    compiler = [os.environ.get("CC", "cc"), "-O2", "-D_GNU_SOURCE", "-Inative", "-pthread"]
    subprocess.run([*compiler, *sources, "-o", "flush_test"], cwd=directory, check=True)
    return [
        subprocess.run([directory / "flush_test", *arguments], check=False).returncode
        for program, arguments in (case.values for case in list_cases())
        if program.name == "flush_test.c"
    ]


@pytest.mark.parametrize("name", INSTRUCTION_MUTATIONS)
def test_a_weakened_instruction_fails_the_flush_tests(tmp_path, name):
    assert 1 in run_flush_tests_with(tmp_path, *INSTRUCTION_MUTATIONS[name])


def test_an_equally_strong_instruction_passes(tmp_path):
    statuses = run_flush_tests_with(tmp_path, LOOPS, "#pragma GCC unroll 4\n", "")
    assert set(statuses) == {0}
