from dataclasses import dataclass

import pytest

from tests.gluster.cluster import Host, start_hosts, wait_until
from tests.support.fsck import assert_fsck_clean

SERVERS = ("one", "two", "three")


@dataclass
class Volume:
    """Each server has its pool on /var/data, and the client has the volume there."""

    servers: list[Host]
    client: Host


@pytest.fixture
def volume(scratch_dir):
    """A replicated volume, created as docs/network.md shows."""
    with start_hosts(scratch_dir, [*SERVERS, "client"]) as (*servers, client):
        for server in servers:
            server.run(f"""
                mkdir /var/data
                pmfs mkfs {server.directory}/pool --size 192M
                pmfs mount --no-restart {server.directory}/pool /var/data
                glusterd
            """)
        first = servers[0]
        first.run("gluster peer probe two; gluster peer probe three")
        wait_until(lambda: first.run("gluster peer status").count("in Cluster (Connected)") == 2)
        bricks = " ".join(f"{name}:/var/data/brick" for name in SERVERS)
        first.run(f"""
            gluster volume create data replica 3 {bricks}
            gluster volume set data performance.write-behind off
            gluster volume start data
        """)
        client.run("mkdir /var/data; mount -t glusterfs one:/data /var/data")
        yield Volume(servers, client)
        client.run("umount /var/data")
        first.run("gluster --mode=script volume stop data")
        for server in servers:
            server.run_until_success("pmfs umount /var/data")
            assert_fsck_clean(server.directory / "pool")
