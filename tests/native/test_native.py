"""Runs each case of the C programs in this directory, with and without the sanitizers."""

import functools
import os
import platform
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

TEST_DIRECTORY = Path(__file__).parent
NATIVE_DIRECTORY = TEST_DIRECTORY.parents[1] / "native"
SOURCE_DIRECTORIES = (
    "debug",
    "media",
    "sync",
    "core",
    "restart",
    "space",
    "log",
    "inode",
    "file",
    "rtree",
    "dir",
    "coherence",
    "clients",
    "engine",
)
PROGRAMS = sorted(TEST_DIRECTORY.glob("*_test.c"))
SHARED_SOURCES = [
    *(path for name in SOURCE_DIRECTORIES for path in (NATIVE_DIRECTORY / name).glob("*.c")),
    *(path for path in TEST_DIRECTORY.glob("*.c") if path not in PROGRAMS),
]
LOCKS = ["srl-tree", "srl-array", "interval", "file"]

FLAGS = [
    "-std=gnu11",
    "-g1",
    "-Wall",
    "-Wextra",
    "-Werror",
    "-D_GNU_SOURCE",
    "-DPMFS_DEBUG",
    f"-I{NATIVE_DIRECTORY}",
]
VARIANTS = {
    "plain": ["-O2"],
    "address": ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"],
    "thread": ["-O1", "-fsanitize=thread"],
}
EXCLUDED_VARIANTS = {
    # This program single-steps, and a sanitizer's runtime would multiply the number of
    # instructions.
    "flush_test.c": {"address", "thread"},
    "coherence_test.c": {"thread"},  # single-threaded
}
CASE_TIMEOUT_SECONDS = 60


def list_cases():
    for program in PROGRAMS:
        for per_lock, name in re.findall(r"^(LOCK_)?TEST\((\w+)\)", program.read_text(), re.M):
            for arguments in [[name, lock] for lock in LOCKS] if per_lock else [[name]]:
                label = "-".join([program.stem.removesuffix("_test"), *arguments])
                yield pytest.param(program, arguments, id=label)


def run_command(command, **options):
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", **options)
    if result.returncode != 0 or result.stderr:
        pytest.fail(f"exit status {result.returncode}:\n{result.stderr}", pytrace=False)


@functools.cache
def get_no_aslr_prefix():
    """Returns a command prefix that disables address randomization, if that is permitted.

    Older sanitizers crash at startup when the randomization has high entropy.
    """
    prefix = ["setarch", platform.machine(), "--addr-no-randomize"]
    return prefix if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0 else []


def create_builder(compiler, directory):
    """Compiles the shared sources into `directory`, and returns a function that builds the
    executable of a test program from its source path."""
    compiler = [*compiler, *FLAGS]

    def compile_shared(source):
        output = directory / f"{source.parent.name}-{source.stem}.o"
        run_command([*compiler, "-c", source, "-o", output])
        return output

    with ThreadPoolExecutor(os.cpu_count()) as executor:
        objects = list(executor.map(compile_shared, SHARED_SOURCES))

    @functools.cache
    def link_program(program):
        output = directory / program.stem
        run_command([*compiler, program, *objects, "-pthread", "-o", output])
        return output

    return link_program


@pytest.fixture(scope="module")
def get_builder(tmp_path_factory):
    @functools.cache
    def get_builder(variant):
        compiler = [os.environ.get("CC", "cc"), *VARIANTS[variant]]
        return create_builder(compiler, tmp_path_factory.mktemp(variant))

    return get_builder


def list_variant_cases():
    return [
        pytest.param(variant, *case.values, id=f"{variant}-{case.id}")
        for variant in VARIANTS
        for case in list_cases()
        if variant not in EXCLUDED_VARIANTS.get(case.values[0].name, ())
    ]


@pytest.mark.parametrize(("variant", "program", "arguments"), list_variant_cases())
def test_case(get_builder, variant, program, arguments):
    command = [*get_no_aslr_prefix(), get_builder(variant)(program), *arguments]
    environment = {**os.environ, "TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0"}
    run_command(command, env=environment, timeout=CASE_TIMEOUT_SECONDS)
