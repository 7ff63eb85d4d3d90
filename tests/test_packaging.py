"""Each installation method gives a pmfs that mounts, independently of the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.support.fsck import assert_fsck_clean
from tests.support.launcher import parse_routes
from tests.support.mounts import needs_fuse

CHECKOUT = Path(__file__).parents[1]
NOT_SOURCE = shutil.ignore_patterns(
    ".git", ".venv", ".*_cache", ".hypothesis", "__pycache__", "build", "dist", "*.egg-info", "*.so"
)

pytestmark = [needs_fuse, pytest.mark.timeout(600)]


def run_command(*command, cwd="/"):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout.strip()


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return shutil.copytree(CHECKOUT, tmp_path_factory.mktemp("source") / "pmfs", ignore=NOT_SOURCE)


@pytest.fixture(scope="module")
def distributions(source, tmp_path_factory):
    """An sdist, and a wheel that was built from it and so proves it complete."""
    directory = tmp_path_factory.mktemp("dist")
    run_command(sys.executable, "-m", "build", "--no-isolation", "--outdir", directory, source)
    return directory


@pytest.fixture
def wheel(distributions):
    (path,) = distributions.glob("*.whl")
    return path


@pytest.fixture
def sdist(distributions):
    (path,) = distributions.glob("*.tar.gz")
    return path


@pytest.fixture
def git_url(source, tmp_path):
    repository = shutil.copytree(source, tmp_path / "repository", ignore=NOT_SOURCE)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost"]
    run_command(*git, "init", cwd=repository)
    run_command(*git, "add", ".", cwd=repository)
    run_command(*git, "commit", "--no-gpg-sign", "--message", "Everything", cwd=repository)
    return f"git+{repository.as_uri()}"


def assert_mounts(prefix, scratch_dir):
    module = run_command(prefix / "bin/python", "-c", "import pmfs; print(pmfs.__file__)")
    assert Path(module).is_relative_to(prefix)
    assert Path(module).with_name("py.typed").exists()

    pmfs, pool, directory = prefix / "bin/pmfs", scratch_dir / "pool", scratch_dir / "mount"
    directory.mkdir()
    run_command(pmfs, "mkfs", pool, "--size", "16M")
    run_command(pmfs, "mount", pool, directory)
    try:
        assert directory.is_mount()
        (directory / "file").write_text("installed")
        assert (directory / "file").read_text() == "installed"
        program = "import os, sys; print(os.pread(os.open(sys.argv[1], 0), 9, 0))"
        launch = ["env", "PYTHONHOME=/missing", pmfs, "run", "--stats"]
        launch += [sys.executable, "-ESc", program, directory / "file"]
        output, report = run_command("sh", "-c", '"$@" 2>&1', "sh", *launch).split("\n", 1)
        assert (output, parse_routes(report)) == ("b'installed'", {"served": 1})
    finally:
        run_command(pmfs, "umount", directory)
    run_command(pmfs, "fsck", pool)
    assert_fsck_clean(pool)


@pytest.fixture(scope="module")
def installed_wheel(distributions, tmp_path_factory):
    """Borrows the dependencies of this environment, and so needs no package index."""
    (wheel,) = distributions.glob("*.whl")
    prefix = tmp_path_factory.mktemp("wheel") / "venv"
    venv.create(prefix, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", prefix / "bin/python"]
    run_command(*pip, "install", "--no-deps", "--no-index", wheel)
    (site_packages,) = prefix.glob("lib/*/site-packages")
    (site_packages / "dependencies.pth").write_text(sysconfig.get_path("platlib"))
    return prefix


def test_wheel_mounts(installed_wheel, scratch_dir):
    assert_mounts(installed_wheel, scratch_dir)


def test_man_finds_the_wheels_pages(installed_wheel):
    path = f"PATH={installed_wheel}/bin:/usr/bin"
    for name in ("pmfs", "pmfs-mount", "mkfs.pmfs"):
        page = run_command("env", "-u", "MANPATH", path, "man", "--where", name)
        assert Path(page).is_relative_to(installed_wheel)


def test_wheel_gives_fsspec_the_protocol(installed_wheel, pool_path):
    program = """
import importlib.metadata, sys, fsspec
wheel = importlib.metadata.distribution("pmfs")
assert wheel.locate_file("").is_relative_to(sys.prefix)
assert "fsspec" in wheel.metadata.get_all("Provides-Extra")
assert wheel.entry_points.select(group="fsspec.specs").names == {"pmfs"}
fs = fsspec.filesystem("pmfs", pool=sys.argv[1])
fs.pipe("file", b"found")
print(fs.read_text("file"))
"""
    assert run_command(installed_wheel / "bin/python", "-c", program, pool_path) == "found"


@pytest.mark.slow
@pytest.mark.parametrize("form", ["wheel", "sdist", "git_url"])
def test_install_with_dependencies_mounts(form, request, tmp_path, scratch_dir):
    prefix = tmp_path / "venv"
    venv.create(prefix, symlinks=True, with_pip=True)
    run_command(prefix / "bin/pip", "install", request.getfixturevalue(form))
    assert_mounts(prefix, scratch_dir)
