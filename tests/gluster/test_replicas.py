"""Three pools as the bricks of a replicated volume."""

import json
import re
import subprocess

import pytest

from tests.gluster.cluster import WAIT_SECONDS, wait_until

pytestmark = [pytest.mark.gluster, pytest.mark.timeout(900)]

JOBS, BLOCKS = 2, 4096
FIO = f"""
    fio --name=job --filename_format=file.\\$jobnum --numjobs={JOBS} --size={BLOCKS * 4}K --bs=4K
    --rw=randwrite --ioengine=psync --fallocate=none --verify=crc32c --verify_state_save=0
    --group_reporting --output-format=json
""".replace("\n", " ")
CONTENTS = "find . -name '.glusterfs*' -prune -o -type f -exec sha256sum {} + | sort"


def assert_verified(output):
    (report,) = json.loads(output[output.index("{") :])["jobs"]
    assert (report["error"], report["read"]["total_ios"]) == (0, JOBS * BLOCKS)


def get_status(server):
    return json.loads(server.run("pmfs stat --json /var/data"))


def count_unhealed(server):
    """Returns each brick's count of files that await healing, or "-" if the brick is down."""
    return re.findall(r"Number of entries: (\S+)", server.run("gluster volume heal data info"))


def test_a_brick_whose_daemon_was_killed_heals(volume):
    (first, failing_server, _), client = volume.servers, volume.client
    client.run("cd /var/data; mkdir old; echo 1 >old/moved; echo 2 >old/removed")
    pid = get_status(failing_server)["pid"]
    # The rate limit makes the run long enough to be interrupted.
    command = client.create_command(f"cd /var/data; {FIO} --direct=1 --rate_iops=,200")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as fio:
        wait_until(lambda: get_status(failing_server)["writes"] > BLOCKS // 4)
        failing_server.run(f"kill -KILL {pid}")
        client.run("cd /var/data; mkdir new; mv old/moved new; rm old/removed; echo 3 >new/made")
        output, _ = fio.communicate(timeout=WAIT_SECONDS)
    assert fio.returncode == 0, output
    assert_verified(output)
    expected = client.run(f"cd /var/data; {CONTENTS}")
    assert len(expected.splitlines()) == JOBS + 2

    failing_server.run("gluster volume reset-brick data two:/var/data/brick start")
    report = failing_server.run(
        f"pmfs umount /var/data; pmfs mount {failing_server.directory}/pool /var/data"
    )
    assert "Recovered" in report
    assert set(failing_server.run(f"cd /var/data/brick; {CONTENTS}").splitlines()).isdisjoint(
        expected.splitlines()
    )
    failing_server.run("gluster volume start data force")
    first.run_until_success("gluster volume heal data")
    wait_until(lambda: count_unhealed(first) == ["0", "0", "0"])

    for server in volume.servers:
        assert server.run(f"cd /var/data/brick; {CONTENTS}") == expected
    assert_verified(failing_server.run(f"cd /var/data/brick; {FIO} --verify_only"))
