"""The man pages contain all of the help text."""

import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

from pmfs.cli import COMMANDS, group
from tests.support.mounts import create_environment

# The build environment has only the build requirements of pyproject.toml.
WRITE_PAGES = """
import pathlib, sys
missing = ["numpy", "pyfuse3", "tqdm", "trio", "fsspec", "pmfs.engine._native"]
sys.modules.update(dict.fromkeys(missing))
from pmfs.cli.manual import write_pages
write_pages(pathlib.Path(sys.argv[1]))
"""


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    directory = tmp_path_factory.mktemp("man")
    subprocess.run(
        [sys.executable, "-c", WRITE_PAGES, directory], env=create_environment(), check=True
    )
    return directory


def render_page(manual, name):
    variables = create_environment(MANPATH=str(manual), MANWIDTH="120", LC_ALL="C.UTF-8")
    result = subprocess.run(
        ["man", "--warnings=w", name], env=variables, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


@pytest.mark.parametrize("words", ["", *COMMANDS, "snapshot list", "snapshot rollback"])
def test_a_page_has_every_word_of_the_help(manual, words):
    text = CliRunner().invoke(group, [*words.split(), "--help"], terminal_width=999).output
    text = re.sub(r"(?m)^Usage: \w+|^Options:$|\.\.\.$", "", text)
    page = render_page(manual, "-".join(["pmfs", *words.split()[:1]]))
    headings = [line.lower() for line in text.splitlines() if line.endswith(":")]
    body = "\n".join(line for line in text.splitlines() if line.lower() not in headings)
    assert [word for word in body.split() if word not in page] == []
    assert all(heading.strip(" :").upper() in page for heading in headings)


def test_each_helper_has_a_page(manual, programs):
    helpers = sorted(f"{path.name}.8" for path in programs.glob("*.pmfs"))
    assert sorted(path.name for path in manual.glob("man8/*")) == helpers
    assert "/data  fuse.pmfs  allow_other" in render_page(manual, "mount.fuse.pmfs")
