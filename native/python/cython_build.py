"""Builds the modules that `pmfs.base.compiled` lists. As a program, it translates them to C."""

import re
import shutil
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

from setuptools import Extension
from setuptools.command.build_ext import build_ext

from pmfs.base import compiled

_PREFIX = "pmfs._compiled."
_C_DIRECTORY = Path("build/cython")
_DIRECTIVES = {
    "language_level": 3,
    "annotation_typing": False,  # the annotations are for mypy, and the .pxd files for Cython
    "nonecheck": True,
    "binding": False,
    "auto_pickle": False,
    "autotestdict": False,
    "emit_code_comments": False,
}
# -O2 would take half as long again to build, and gains little in code that mostly calls CPython.
_C_FLAGS = ["-O1", "-g0", "-fno-plt", "-fvisibility=hidden", "-Wno-uninitialized"]
_C_FLAGS += ["-Werror=incompatible-pointer-types"]  # reveals a mistranslated bound method


def _list_modules() -> list[Path]:
    return [Path(path) for path in compiled.list_sources() if not path.endswith(".pxd")]


def describe_modules() -> list[Extension]:
    return [
        Extension(
            _PREFIX + ".".join(path.with_suffix("").parts[1:]),
            sources=[str(path)],
            depends=list(map(str, Path("native").rglob("*.h"))),
            include_dirs=["native"],
            extra_compile_args=_C_FLAGS,
        )
        for path in _list_modules()
    ]


def translate_modules() -> None:
    """Generates the C files, unless they were generated from the same inputs."""
    from Cython.Compiler.Main import compile_single
    from Cython.Compiler.Options import CompilationOptions

    stamp, version = _C_DIRECTORY / "inputs", metadata.version("cython")
    inputs = f"{compiled.compute_digest()} {zlib.crc32(Path(__file__).read_bytes())} {version}"
    if stamp.exists() and stamp.read_text() == inputs:
        return
    shutil.rmtree(_C_DIRECTORY, ignore_errors=True)
    for path in _list_modules():
        # Cython would read this as Python 2 did, and catch only the first class.
        if re.search(r"^ *except [\w.]+,", path.read_text(), re.MULTILINE):
            sys.exit(f"{path}: Cython misreads `except A, B`; name the tuple of classes instead")
        output = _C_DIRECTORY / path.with_suffix(".c")
        output.parent.mkdir(parents=True, exist_ok=True)
        options = CompilationOptions(
            output_file=str(output), include_path=["."], compiler_directives=_DIRECTIVES
        )
        if compile_single(str(path), options, ".".join(path.with_suffix("").parts)).num_errors:
            sys.exit(f"Cython cannot compile {path}")
    stamp.write_text(inputs)


class BuildExtensions(build_ext):
    """Takes the role of `build_ext`, and builds the Cython modules concurrently with the others."""

    def run(self) -> None:
        self._digest = compiled.compute_digest()
        super().run()

    def build_extensions(self) -> None:
        extensions = self.extensions
        modules = [extension for extension in extensions if extension.name.startswith(_PREFIX)]
        # The other extensions share the paths of their object files, so they are built in turn.
        self.extensions = [extension for extension in extensions if extension not in modules]
        with ThreadPoolExecutor(1) as executor:
            result = executor.submit(self._build_modules, modules)
            super().build_extensions()
            result.result()
        self.extensions = extensions

    def copy_extensions_to_source(self) -> None:
        shutil.rmtree(compiled.OUTPUT_DIRECTORY, ignore_errors=True)
        for package in compiled.PACKAGES:
            Path(compiled.OUTPUT_DIRECTORY, *package.split(".")[1:]).mkdir(parents=True)
        super().copy_extensions_to_source()
        Path(compiled.DIGEST_PATH).write_text(self._digest)

    def _build_modules(self, modules: list[Extension]) -> None:
        if subprocess.run([sys.executable, "-m", "native.python.cython_build"]).returncode:
            sys.exit("the translation to C has failed")
        for module in modules:
            (source,) = module.sources
            module.sources = [str(_C_DIRECTORY / Path(source).with_suffix(".c"))]
            self.build_extension(module)
            module.sources = [source]


class BuildCython(BuildExtensions):
    description = "build only the modules that Cython compiles"

    def finalize_options(self) -> None:
        super().finalize_options()
        self.extensions = [module for module in self.extensions if module.name.startswith(_PREFIX)]


if __name__ == "__main__":
    translate_modules()
