"""The chosen tests in a guest for each kernel. They share its boot, which is slow."""

import pytest

from tests.vm import chosen, remote, systemd
from tests.vm.guest import media, writers
from tests.vm.initramfs import KERNELS
from tests.vm.qemu import Guest

pytestmark = [pytest.mark.vm, pytest.mark.timeout(0)]  # each wait for a guest has its own limit

AFTER_THE_KILL = "tests/vm/guest/test_after_kill.py::test_acknowledged_writes_are_whole[{}]"
BEFORE_SHUTDOWN = "tests/vm/guest/test_shutdown.py::test_before"
AFTER_SHUTDOWN = "tests/vm/guest/test_shutdown.py::test_after"


def pytest_generate_tests(metafunc):
    if "test_id" in metafunc.fixturenames:
        test_ids = (
            remote.collect_tests(metafunc.cls.paths) if metafunc.config.getoption("--vm") else []
        )
        metafunc.parametrize("test_id", test_ids, ids=lambda name: name.removeprefix("tests/"))


# With ".y", -k can tell 6.1 from 6.12.
@pytest.fixture(scope="class", params=KERNELS, ids="{}.y".format)
def kernel(request):
    return request.param


@pytest.fixture(scope="class")
def guest(kernel, tmp_path_factory):
    with Guest(kernel, tmp_path_factory.mktemp("guest")) as guest:
        media.attach_devices(guest)
        yield guest


def list_selected(request, kernel, name):
    """Returns the values of the parameter `name` in the tests selected for `kernel`."""
    cases = [item.callspec.params for item in request.session.items if item.cls is request.cls]
    return [case[name] for case in cases if case["kernel"] == kernel and name in case]


@pytest.fixture(scope="class")
def booted(request, guest):
    test_ids = [*list_selected(request, guest.kernel, "test_id"), *request.cls.last]
    with remote.run_tests(guest, test_ids, request.cls.wrap) as expect_pass:
        yield expect_pass


@pytest.fixture(scope="class")
def rebooted(request, guest):
    """The guest was killed while it wrote to a pool on each selected medium."""
    names = list_selected(request, guest.kernel, "medium")
    rows = [media.ON_NVDIMMS.index(name) for name in names]
    ledger = guest.add_shared_memory()
    with guest.run_job(f"python -m tests.vm.guest.until_killed {' '.join(names)}"):
        guest.wait_until(lambda: all(writers.are_under_way(ledger, row) for row in rows))
    with remote.run_tests(guest, list(map(AFTER_THE_KILL.format, names))) as expect_pass:
        yield expect_pass


def mount_tmp_on_ext4(job):
    """Before Linux 6.6 tmpfs has no extended attributes for users. /tmp may hold the checkout."""
    return f"""
modprobe loop
mkfs.ext4 -q /tmp.img 1G
mkdir /scratch
mount -o loop -t ext4 /tmp.img /scratch
chmod 1777 /scratch
export TMPDIR=/scratch
{job}"""


class TestGuest:
    paths, wrap = chosen.TESTS, staticmethod(mount_tmp_on_ext4)
    last = ()

    def test_passes(self, booted, test_id):
        booted(test_id)


class TestSystemd(TestGuest):
    paths, wrap = chosen.UNDER_SYSTEMD, staticmethod(systemd.wrap_in_service)
    last = (BEFORE_SHUTDOWN,)

    def test_the_shutdown_loses_no_mapped_store(self, booted, guest):
        booted(BEFORE_SHUTDOWN)
        guest.wait_for_success()
        with remote.run_tests(guest, [AFTER_SHUTDOWN]) as expect_pass:
            expect_pass(AFTER_SHUTDOWN)


class TestKilledGuest:
    @pytest.mark.parametrize("medium", media.ON_NVDIMMS)
    def test_lost_no_write(self, rebooted, medium):
        rebooted(AFTER_THE_KILL.format(medium))
