"""The client of the requests that concern the whole pool of a mount."""

import functools
import json
import os
from collections.abc import Callable

from pmfs.base.findings import Damage, ScrubFindings
from pmfs.client.connection import retry_after_restarts
from pmfs.client.directory import DirectoryClient
from pmfs.client.protocol import Message


class PoolClient(DirectoryClient):
    """A `DirectoryClient` that has proved its access to the pool's file."""

    def __init__(self, directory: str) -> None:
        super().__init__(directory)
        try:
            retry_after_restarts(self._prove_pool_access, super().reconnect)
        except BaseException:
            self.close()
            raise

    def reconnect(self) -> None:
        super().reconnect()
        self._prove_pool_access()

    def create_snapshot(self, name: str) -> None:
        self.send_change("snapshots.create", os.fsencode(name))

    def delete_snapshot(self, name: str) -> None:
        self.send_change("snapshots.delete", os.fsencode(name))

    def snapshots(self) -> list[tuple[str, int, int]]:
        """Returns the fields of a `pmfs.Snapshot` for each snapshot."""
        snapshots: list[tuple[str, int, int]] = []
        after = 0
        while True:
            reply, payload = self.retry_after_restarts(
                functools.partial(self.send_request, "snapshots.list", after=after)
            )
            if reply["after"] == after:
                return snapshots
            snapshots, after = [*snapshots, *map(tuple, json.loads(payload))], reply["after"]

    def grow(self, size_bytes: int) -> int:
        """Grows the pool to `size_bytes`. Returns the previous size in bytes."""
        return int(self.send_change("grow", size_bytes=size_bytes)[0]["old_bytes"])

    def scrub(self, on_step: Callable[[int, int], int]) -> ScrubFindings:
        """Scrubs the pool. Before each step, `on_step` receives the scrubbed and the total bytes,
        and returns the number of scrubbed bytes at which the step must stop. A restart of the
        daemon makes the scrub start again."""
        return self.retry_after_restarts(lambda: self._scrub_from_start(on_step))

    def _scrub_from_start(self, on_step: Callable[[int, int], int]) -> ScrubFindings:
        reply: Message = {"is_done": False, "done": 0, "total": 0}
        while not reply["is_done"]:
            reply, _ = self.send_request(
                "scrub.step", until_bytes=on_step(reply["done"], reply["total"])
            )
        text = b""
        while chunk := self.send_request("scrub.report", start=len(text))[1]:
            text += chunk
        report = json.loads(text)
        damage_lists = {
            key: [Damage(**fields) for fields in report[key]] for key in ("damage", "lost")
        }
        return ScrubFindings(**report | damage_lists)
