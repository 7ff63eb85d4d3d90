"""Runs a module of pmfs in a new interpreter."""

import site
import sys
from pathlib import Path

_REQUIRED_MODULES = ("pmfs", "_cffi_backend", "crc32c", "numpy", "trio", "pyfuse3")


def build_isolated_command(module_name: str, *arguments: str) -> list[str]:
    """Returns a command that calls `main` of the module, with `arguments` in `sys.argv`.

    It imports pmfs and its dependencies from where this process found them, and ignores the
    environment and the working directory."""
    modules = (sys.modules.get(name) for name in _REQUIRED_MODULES)
    files = [Path(module.__file__) for module in modules if module and module.__file__]
    path = [str(file.parents[file.stem == "__init__"]) for file in files] + site.getsitepackages()
    if sys.flags.isolated and sys.flags.no_site:  # this process is such a command
        path = list(dict.fromkeys(sys.path))
    program = f"import sys; sys.path += {path!a}; import {module_name} as module; module.main()"
    return [sys.executable, "-I", "-S", "-c", program, *arguments]
