from typing import NamedTuple

import pytest

from pmfs.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def pmfs(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as caught:
            main(list(map(str, arguments)))
        return Result(caught.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def pool_file(scratch_dir):
    def write(image):
        path = scratch_dir / "my pool, damaged"
        path.write_bytes(image)
        return path

    return write
