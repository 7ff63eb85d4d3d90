"""Starts Python with the modules that this process sees."""

import os
import sys


def create_python_command(program: str) -> tuple[str, ...]:
    """Returns a command that runs `program` with this process's `sys.path`.

    `-m` or `-c` alone would import from the working directory first.
    """
    path = [entry for entry in sys.path if os.path.isabs(entry)]
    return sys.executable, "-c", f"import sys; sys.path[:] = {path!a}; {program}"
