"""The registry of the damage cases in damage.py, index_damage.py and history_damage.py."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pmfs.check.problems import Kind
from tests.check.forge import Forge
from tests.check.history import History, get_history_sample
from tests.check.samples import get_sample, get_sample_indexes


def select_sample(*, has_history, **options):
    if has_history:
        return get_history_sample(**options)
    return History(*get_sample(**options), get_sample_indexes(**options), {})


class Case(NamedTuple):
    apply: Callable
    kind: Kind
    path: str | None  # the path that the report must name
    changes: Sequence = ()  # subtrees that may differ after the repair
    crashed: bool = False
    loses: Sequence = ()  # named indexes that may lose entries of surviving files
    has_history: bool = False
    data_checksums: bool = False
    removes: Sequence = ()  # subtrees that the repair removes from the snapshots

    @property
    def sample(self):
        return select_sample(
            has_history=self.has_history, crashed=self.crashed, data_checksums=self.data_checksums
        )

    def create_forge(self):
        forge = Forge(self.sample.image)
        self.apply(forge)
        return forge


CASES = {}


def register_case(kind, path=None, **fields):
    """Returns a decorator that adds a function of a Forge to CASES. fsck must report its damage as
    a problem of `kind`, at `path` if given."""

    def register(function):
        CASES[function.__name__] = Case(function, kind, path, **fields)

    return register
