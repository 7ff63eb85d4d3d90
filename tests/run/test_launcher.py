"""The `pmfs run` command, and the preload library's effect on programs that use no mount."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import pmfs
from pmfs.engine import lib
from pmfs.run.counters import REASONS
from pmfs.run.environment import find_library_path, get_preload_entry
from tests.support.launcher import FALLBACKS, parse_routes
from tests.support.mounts import (
    assert_command_fails,
    create_environment,
    create_pmfs_command,
    run_pmfs,
)

INTERCEPTED = """
    pread pread64 __pread_chk __pread64_chk preadv preadv64 preadv2 preadv64v2 lseek lseek64
    pwrite pwrite64 pwritev pwritev64 pwritev2 pwritev64v2
    open open64 __open_2 __open64_2 openat openat64 __openat_2 __openat64_2 creat creat64
    fopen fopen64 mkstemp mkstemp64 mkostemp mkostemp64 memfd_create dup
    close close_range closefrom dup2 dup3 fclose freopen freopen64 fdopen fcntl fcntl64 unshare
    execl execle execlp execv execve execveat execvp execvpe fexecve _Fork clone
    system popen wordexp
    posix_spawn posix_spawnp posix_spawn_file_actions_adddup2 sendmsg sendmmsg recvmsg closedir
    dprintf vdprintf __dprintf_chk __vdprintf_chk pthread_create thrd_create
    aio_read aio_read64 aio_write aio_write64 aio_fsync aio_fsync64 lio_listio lio_listio64
    tmpfile tmpfile64
    setrlimit setrlimit64 prlimit prlimit64 ulimit syscall
    setuid seteuid setreuid setresuid setfsuid setgid setegid setregid setresgid setfsgid
    setgroups initgroups capset chroot pivot_root setns prctl
    sigblock sigsetmask sighold setcontext swapcontext longjmp siglongjmp __longjmp_chk
    madvise mlock munlock sync syncfs
    sigaction signal ssignal bsd_signal sysv_signal __sysv_signal sigset siginterrupt
    read __read_chk readv write writev mlockall __asan_default_options
    mmap mmap64 sendfile sendfile64 splice copy_file_range inotify_add_watch
    munmap mremap mprotect msync remap_file_pages fsync fdatasync ioctl sigprocmask pthread_sigmask
    truncate truncate64 ftruncate ftruncate64 fallocate fallocate64
    posix_fallocate posix_fallocate64 readahead posix_fadvise posix_fadvise64
    sleep usleep nanosleep clock_nanosleep thrd_sleep pause sigsuspend sem_timedwait sem_clockwait
    poll __poll_chk ppoll __ppoll_chk select pselect msgrcv msgsnd
    epoll_wait epoll_pwait epoll_pwait2 sigtimedwait sigwaitinfo semop semtimedop
    aio_suspend aio_suspend64 pthread_setcanceltype dlsym
"""


@pytest.fixture(params=[["run"], ["run", "--stats"]], ids=["default", "stats"])
def run_arguments(request):
    return request.param


def test_status_and_output_pass_through(run_arguments):
    result = run_pmfs(
        *run_arguments, "sh", "-c", 'printf "%s|" "$@"; exit 42', "sh", "--stats", "a b", ""
    )
    assert (result.returncode, result.stdout) == (42, "--stats|a b||")
    assert bool(result.stderr) == ("--stats" in run_arguments)


@pytest.mark.parametrize("signal_number", [signal.SIGUSR2, signal.SIGKILL, signal.SIGPIPE])
def test_death_by_a_signal_passes_through(run_arguments, signal_number):
    assert (
        run_pmfs(*run_arguments, "sh", "-c", f"kill -{signal_number} $$").returncode
        == -signal_number
    )


def test_signals_reach_the_program(run_arguments):
    script = "trap 'echo caught' USR1; echo ready; while :; do read line; done"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = create_pmfs_command(*run_arguments, "sh", "-c", script)
    with subprocess.Popen(command, env=create_environment(), text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            process.send_signal(signal.SIGUSR1)
            # Unblocks `read` if the signal arrived just before it.
            print(file=process.stdin, flush=True)
            assert process.stdout.readline() == "caught\n"
            process.terminate()
            assert process.wait(30) == -signal.SIGTERM
        finally:
            process.kill()


def test_exec_failure_exits_127_or_126(run_arguments, tmp_path):
    assert_command_fails(run_pmfs(*run_arguments, "no-such-program"), "no-such-program", 127)
    assert_command_fails(
        run_pmfs(*run_arguments, tmp_path), f"{tmp_path}: {os.strerror(errno.EACCES)}", 126
    )


@pytest.mark.parametrize("separator", [[], ["--"]])
def test_program_without_options_starts_before_the_commands_are_imported(separator):
    result = run_pmfs("run", *separator, "echo", "started", PYTHONPROFILEIMPORTTIME="1")
    modules = {line.split()[-1] for line in result.stderr.splitlines()}
    assert result.stdout == "started\n"
    assert modules & {"pmfs.run.environment", "click"} == {"pmfs.run.environment"}


def test_script_without_shebang_runs_in_shell(tmp_path):
    (tmp_path / "script").write_text('echo "$1"')
    (tmp_path / "script").chmod(0o755)
    assert run_pmfs("run", "./script", "a b", cwd=tmp_path).stdout == "a b\n"


def test_program_inherits_environment_descriptors_and_signals(run_arguments):
    added_names = "LD_PRELOAD|PMFS_RUN_(COUNTERS|WARNING|LAUNCHED_PID)|ASAN_OPTIONS"
    script = f"env | grep -Ev '^({added_names})=' | sort; "
    script += "ls /proc/self/fd; grep '^Sig[BI]' /proc/self/status"
    variables = create_environment(LC_CTYPE="C", LC_ALL="")
    expected, actual = (
        subprocess.run([*prefix, "sh", "-c", script], env=variables, capture_output=True).stdout
        for prefix in ([], create_pmfs_command(*run_arguments))
    )
    assert b"LC_CTYPE=C\n" in expected
    assert actual == expected


def test_other_preloads_are_kept_and_library_is_added_once():
    nested_command = create_pmfs_command("run", "printenv", "LD_PRELOAD")
    result = run_pmfs("run", *nested_command, LD_PRELOAD="libm.so.6")
    assert (result.stdout, result.stderr) == (f"libm.so.6:{get_preload_entry()}\n", "")


def test_install_path_may_contain_a_space(scenarios, mount_directory, tmp_path):
    site_directory = tmp_path / "my packages"
    shutil.copytree(Path(pmfs.__file__).parent, site_directory / "pmfs")
    script = 'readlink "${LD_PRELOAD%/*}"; "$0" one_page'
    command = ["run", "--stats", "sh", "-c", script, scenarios]
    result = run_pmfs(
        *command, cwd=mount_directory, PYTHONPATH=str(site_directory), TMPDIR=str(tmp_path)
    )
    assert result.stdout.startswith(str(site_directory))
    assert parse_routes(result.stderr) == {"served": 2}


def test_only_the_intercepted_functions_are_exported():
    listing = subprocess.check_output(
        ["nm", "-D", "--defined-only", find_library_path()], text=True
    )
    assert {line.split()[-1] for line in listing.splitlines()} == set(INTERCEPTED.split())


def test_program_that_uses_no_mount_maps_only_library_and_loader():
    def parse_mapped_files(maps):
        return {line[line.index("/") :] for line in maps.splitlines() if "/" in line}

    script = "import os; os.pread(os.open('/etc/passwd', 0), 1, 0); "
    command = [sys.executable, "-Sc", script + "print(open('/proc/self/maps').read())"]
    baseline_files = parse_mapped_files(subprocess.check_output(command, text=True))
    library, loader = sorted(
        parse_mapped_files(run_pmfs("run", *command).stdout) - baseline_files, reverse=True
    )
    assert library == os.path.realpath(find_library_path())
    assert Path(loader).name.startswith("_pmfs_loader_")


def test_each_fallback_has_a_distinct_reason():
    assert set(REASONS) == set(FALLBACKS) == set(range(1, lib.FALLBACK_COUNT))
    assert len(set(REASONS.values())) == len(REASONS)
