"""Builds the native code and the man pages. All else about the package is in pyproject.toml."""

import runpy
import sys
from pathlib import Path

from setuptools import setup

sys.path.insert(0, str(Path(__file__).parent))

from native.python.cython_build import BuildCython, BuildExtensions, describe_modules
from pmfs.cli.manual import write_pages

binding = runpy.run_path("native/binding.py")
launcher = runpy.run_path("native/launcher/build.py")
setup(
    cffi_modules=["native/binding.py:builder"],
    ext_modules=[
        binding["preload"],
        binding["exporter"],
        *launcher["describe_loaders"](),
        *describe_modules(),
    ],
    scripts=[launcher["LAUNCHER_SOURCE"]],
    cmdclass={
        "build_cython": BuildCython,
        "build_ext": BuildExtensions,
        "build_scripts": launcher["BuildLauncher"],
    },
    data_files=[
        (f"share/man/{page.parent.name}", [str(page)]) for page in write_pages(Path("build/man"))
    ],
)
