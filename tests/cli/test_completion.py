"""Shell completion."""

import os
import subprocess

import pytest
from click.shell_completion import BashComplete
from click.testing import CliRunner

from pmfs.cli import group
from tests.support.mounts import COMMAND_SECONDS


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("m", [("plain", "mirror"), ("plain", "mkfs"), ("plain", "mount")]),
        ("stat --w", [("plain", "--watch")]),
        ("mount --cache ", [("plain", "direct"), ("plain", "page")]),
        ("mount pool m", [("dir", "m")]),
        *((f"{name} m", [("dir", "m")]) for name in ("stat", "umount")),
        *(
            (f"{name} p", [("file", "p")])
            for name in ("mkfs", "mount", "grow", "doctor", "fsck", "recover", "scrub", "inspect")
        ),
    ],
)
def test_completion_lists_the_expected_candidates(line, expected):
    *words, incomplete = line.split(" ")
    candidates = BashComplete(group, {}, "pmfs", "_PMFS_COMPLETE").get_completions(
        words, incomplete
    )
    assert sorted((candidate.type, candidate.value) for candidate in candidates) == expected


def test_bash_completes_with_the_script(programs):
    script = """
        eval "$(pmfs completion bash)"
        COMP_WORDS=(pmfs mount --lock srl-a) COMP_CWORD=3
        _pmfs_completion pmfs
        echo "${COMPREPLY[@]}"
    """
    variables = {"PATH": f"{programs}:{os.environ['PATH']}"}
    output = subprocess.check_output(["bash", "-c", script], env=variables, timeout=COMMAND_SECONDS)
    assert output == b"srl-array\n"


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_each_shell_has_its_own_script(shell):
    assert (
        f"_PMFS_COMPLETE={shell}_complete"
        in CliRunner().invoke(group, ["completion", shell]).output
    )
