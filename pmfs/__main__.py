"""The entry point of `python -m pmfs`, and of the console script that `pmfs` executes."""

import contextlib
import sys
from importlib.util import find_spec
from typing import NoReturn

from pmfs.run.saved_state import read_saved_environment

# `main` completes `sys.path` before the commands and their dependencies load.
lazy from pmfs import cli
lazy from pmfs.run.environment import build_preload_environment, enable_warning, execute_command


def _try_run_program(arguments: list[str]) -> None:
    """Executes `pmfs run` if its `arguments` have no option, without the time that importing `cli`
    takes. It returns on any failure, which `cli` then repeats and reports."""
    has_separator = arguments[:1] == ["--"]
    command = arguments[1:] if has_separator else arguments
    if command and command[0] and (has_separator or not command[0].startswith("-")):
        with contextlib.suppress(OSError):
            environment = build_preload_environment()
            enable_warning(environment)
            execute_command(command, environment)


def main() -> NoReturn:
    with contextlib.suppress(OSError), open("/proc/self/comm", "w") as process_name:
        process_name.write("pmfs")
    # The program's PYTHONPATH is used only by an installation that needs it for its dependencies.
    # Even at the end of sys.path it would supply modules that the standard library probes for.
    python_path = (read_saved_environment() or {}).get(b"PYTHONPATH")
    if python_path and not (find_spec("click") and find_spec("_cffi_backend")):
        sys.path += python_path.decode(errors="surrogateescape").split(":")

    if sys.argv[1:2] == ["run"]:
        _try_run_program(sys.argv[2:])
    cli.main()


if __name__ == "__main__":
    main()
