"""Runs the Python examples of the pages in docs/."""

import re
from pathlib import Path

from tests.support.library import run_python

DOCS_DIRECTORY = Path(__file__).parents[2] / "docs"


def read_code_blocks(page_name):
    """Returns the `python` and `text` blocks of docs/`page_name`, in order."""
    page = (DOCS_DIRECTORY / page_name).read_text()
    return re.findall(r"```(?:python|text)\n(.*?)```", page, re.DOTALL)


def check_example_output(page_name, pool_directory):
    """Runs the first block of `page_name` in a new process, with its pools in `pool_directory`.

    Asserts that it prints the page's second block.
    """
    example, expected_output = read_code_blocks(page_name)[:2]
    assert run_python(example.replace("/dev/shm", str(pool_directory))) == expected_output
