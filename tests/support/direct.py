"""Runs programs with direct mappings, and evaluates Python in a process that maps files."""

import ast
import contextlib
import subprocess
import sys

from pmfs.run.environment import build_preload_environment
from tests.support import mounts
from tests.support.programs import run_program

_EVALUATOR = """
import ctypes, errno, fcntl, mmap, os, resource, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
SYNC = 0x80003  # MAP_SHARED_VALIDATE | MAP_SYNC

def map_file(path, flags=SYNC, size=0, mode=os.O_RDWR, prot=3, offset=0):
    fd = os.open(path, mode)
    try:
        return mmap.mmap(fd, size, flags, prot, offset=offset)
    finally:
        os.close(fd)

def is_direct(mapping):
    with memoryview(mapping) as view:
        fields = (ctypes.c_size_t * 10)()
        ctypes.pythonapi.PyObject_GetBuffer(ctypes.py_object(view), fields, 0)
        address = fields[0]
        ctypes.pythonapi.PyBuffer_Release(fields)
    for line in open("/proc/self/maps"):
        start, end = (int(bound, 16) for bound in line.split()[0].split("-"))
        if start <= address < end:
            return line.endswith("/pool\\n") or " /dev/dax" in line

for line in sys.stdin:
    try:
        *statements, last = line.split("; ")
        exec("; ".join(statements))
        reply = eval(last)
    except OSError as error:
        reply = errno.errorcode[error.errno]
    print(repr(reply), flush=True)
"""


def get_preload_environment(direct_mmap=False):
    """Returns the environment of `pmfs run`, which saves the launcher's start-up time."""
    return build_preload_environment(direct_mmap=direct_mmap)


def run_with_direct_mmap(command, directory):
    """Runs `command` with --direct-mmap. A mapping left to the kernel prints a warning, and
    fails."""
    return run_program(command, directory, env=get_preload_environment(direct_mmap=True))


class Mapper:
    """Evaluates `statement; ...; expression` in a child. An OSError returns its errno's name."""

    def __init__(self, process):
        self.process = process

    def __call__(self, line):
        """Returns the value of `line`, or the number of the signal that ended the process."""
        print(line, file=self.process.stdin, flush=True)
        if reply := self.process.stdout.readline():
            return ast.literal_eval(reply)
        assert self.process.wait() < 0, self.process.stderr.read()
        return -self.process.returncode

    def end(self):
        """Waits for the process to exit, and returns its standard error."""
        return self.process.communicate(timeout=mounts.COMMAND_SECONDS)[1]

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextlib.contextmanager
def start_mapper(directory, env=None):
    """Yields a Mapper in `directory`. Without `env` it is not under `pmfs run`."""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    command = [sys.executable, "-ISc", _EVALUATOR]
    with subprocess.Popen(command, cwd=directory, env=env, text=True, **pipes) as process:
        try:
            yield Mapper(process)
        finally:
            process.kill()
