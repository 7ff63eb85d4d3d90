"""Programs that are sensitive to how and when libraries are loaded."""

import os
import subprocess

import pytest

from tests.support.launcher import run_counted
from tests.support.mounts import run_pmfs

PRELUDE = """
#include <dlfcn.h>
#include <fcntl.h>
#include <link.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

static void *use_file(void *unused)
{
    char bytes[100] = {0};
    int fd = open("file", O_RDWR);
    for (int i = 0; i < 50; i++)
        if (pwrite(fd, bytes, 100, 1) != 100 || pread(fd, bytes, 100, 1) != 100)
            abort();
    return unused;
}

static int run_threads()
{
    pthread_t threads[2];
    for (int i = 0; i < 2; i++)
        pthread_create(&threads[i], NULL, use_file, NULL);
    return pthread_join(threads[0], NULL) + pthread_join(threads[1], NULL);
}
"""
MAIN = "int main(void) { return run_threads(); }"


@pytest.fixture
def compile_source(tmp_path, mount_directory):
    (mount_directory / "file").write_bytes(bytes(4096))

    def compile_with_prelude(name, source, *flags):
        compiler = [os.environ.get("CC", "cc"), "-D_GNU_SOURCE", "-pthread", "-o", tmp_path / name]
        subprocess.run(
            [*compiler, "-xc", "-", "-xnone", *flags], input=PRELUDE + source, text=True, check=True
        )
        return tmp_path / name

    return compile_with_prelude


def assert_served(command, directory):
    assert run_counted(command, directory)[1]["served"] > 50


@pytest.mark.parametrize("sanitizer", ["address", "thread", "undefined"])
def test_sanitized_program_is_served(compile_source, mount_directory, sanitizer):
    """The script replaces the options that the launcher has set."""
    program = compile_source("program", MAIN, f"-fsanitize={sanitizer}")
    assert_served(["sh", "-c", 'ASAN_OPTIONS=exitcode=3 "$0"', program], mount_directory)


def test_address_sanitizer_keeps_its_options_and_finds_errors(compile_source, mount_directory):
    source = """
    const char *__asan_default_options(void) { return "print_summary=0"; }
    int main(void) { run_threads(); return ((volatile char *)malloc(1))[1]; }"""
    program = compile_source("program", source, "-fsanitize=address")
    result = run_pmfs("run", program, cwd=mount_directory, ASAN_OPTIONS="exitcode=42")
    assert result.returncode == 42
    assert "heap-buffer-overflow" in result.stderr
    assert "SUMMARY" not in result.stderr


def test_first_calls_are_served_while_constructor_holds_loader_lock(
    compile_source, mount_directory
):
    """The calls also precede `main`, because another library's constructor loads the plugin."""
    constructor = "__attribute__((constructor)) static void initialize(void)"
    plugin = compile_source("plugin.so", f"{constructor} {{ run_threads(); }}", "-shared", "-fPIC")
    library = compile_source(
        "early.so", f'{constructor} {{ dlopen("{plugin}", RTLD_NOW); }}', "-shared", "-fPIC"
    )
    assert_served(
        [compile_source("program", "int main(void) {}", "-Wl,--no-as-needed", library)],
        mount_directory,
    )


def test_first_calls_are_served_inside_dl_iterate_phdr(compile_source, mount_directory):
    source = """
    static int visit_library(struct dl_phdr_info *info, size_t size, void *data)
    {
        return !run_threads();
    }
    int main(void) { return !dl_iterate_phdr(visit_library, NULL); }"""
    assert_served([compile_source("program", source)], mount_directory)
