"""Validates the two replicas of a mirror, which lose their stores independently."""

import contextlib
from collections.abc import Sequence

from pmfs.check.checker import check_image
from pmfs.crash.model.state import PoolState
from pmfs.crash.simulation.session import Image, Session
from pmfs.crash.validation.validator import Validator, Violation
from pmfs.engine.media import Media, Persistence
from pmfs.pool import replicas


class MirrorValidator(Validator):
    """Each replica must be valid alone. Both must still be a pair, which recovery makes equal."""

    # Further states that one replica may have, until recovery from an earlier crash has ended.
    replica_states: Sequence[PoolState] = ()

    def validate_image(
        self, image: Image, allowed: list[PoolState], *, may_skip_writes: bool = False
    ) -> int:
        _require_pair(image)
        for replica in _split_replicas(image):
            super().validate_image(replica, [*allowed, *self.replica_states], may_skip_writes=True)
        with Session(image, Persistence.DAX, is_mirrored=True) as session:
            session.mount()
            recovered = _split_replicas(image)  # before a read can repair them
            state = session.get_state()
        if state not in allowed:
            raise Violation("the pair recovers to a state that neither replica has")
        _require_pair(image)
        for index, replica in enumerate(recovered):
            if problems := check_image(replica).problems:
                raise Violation(f"fsck of replica {index} after recovery: {problems[0]}")
            with Session(replica, Persistence.DAX) as replica_session:
                replica_session.mount()
                if replica_session.get_state() != state:
                    raise Violation(f"replica {index} differs from the pair after recovery")
        return allowed.index(state)


def _split_replicas(image: Image) -> list[bytearray]:
    return [bytearray(image[: len(image) // 2]), bytearray(image[len(image) // 2 :])]


def _require_pair(image: Image) -> None:
    examined = []
    for replica in _split_replicas(image):
        with contextlib.closing(Media.from_buffer(replica)) as media:
            examined.append(replicas.examine_replica(media, "a replica"))
    if not all(replica.label for replica in examined):
        raise Violation("a replica has lost its label")
    if (relation := replicas.compare_replicas(*examined)) is not replicas.ReplicaStatus.IN_SYNC:
        raise Violation(f"replica 1 {relation.value}")
