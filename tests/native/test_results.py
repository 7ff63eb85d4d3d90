"""The internal results of native/base/results.h never reach a Python caller as an errno."""

import errno

import pytest

from pmfs.engine import lib
from pmfs.engine.results import check_result

RESULT_NAMES = [name for name in dir(lib) if name.startswith("RESULT_")]


def test_internal_results_are_distinct_and_below_every_errno():
    values = {getattr(lib, name) for name in RESULT_NAMES}
    assert len(values) == len(RESULT_NAMES)
    assert max(values) == lib.FIRST_INTERNAL_RESULT < -max(errno.errorcode)


@pytest.mark.parametrize("name", RESULT_NAMES)
def test_internal_result_raises_a_standard_errno(name):
    with pytest.raises(OSError) as raised:
        check_result(getattr(lib, name))
    assert raised.value.errno == (errno.EAGAIN if name == "RESULT_VERSION_CHANGED" else errno.EIO)
