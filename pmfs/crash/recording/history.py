"""The states that the operations so far allow, by durable linearizability.

Each operation takes effect at one instant between its call and its return, or perhaps never if its
caller dies. So a state is allowed if some such order of the operations leads to it.
"""

from collections.abc import Iterable, Iterator

from pmfs.crash.model.operations import Model
from pmfs.crash.model.state import PoolState
from pmfs.crash.operation import Operation
from pmfs.crash.recording.trace import State

# The running calls that have already taken effect, and the resulting state.
_Case = tuple[frozenset[int], State]


class History:
    def __init__(self, model: Model) -> None:
        self._running: dict[int, Operation] = {}
        self._cases: dict[frozenset[int], list[State]] = {frozenset(): [State.from_model(model)]}

    @property
    def states(self) -> list[State]:
        return [state for _, state in self._iterate_cases()]

    def set_clock(self, now_ns: int) -> None:
        for state in self.states:
            state.model.now_ns = now_ns

    def begin(self, call: int, operation: Operation) -> None:
        """Adds every state that results if the call numbered `call` takes effect, in any order."""
        self._running[call] = operation
        unexplored = [(case, [call]) for case in self._iterate_cases()]
        while unexplored:
            (done, state), calls = unexplored.pop()
            for next_call in calls:
                model = state.model.copy()
                self._running[next_call].perform(model)
                case = (done | {next_call}, State.from_model(model))
                if self._add_case(case):
                    unexplored.append((case, sorted(self._running.keys() - case[0])))

    def end(self, call: int, *, has_returned: bool) -> None:
        """Ends `call`. If it has returned, only the states in which it took effect remain."""
        del self._running[call]
        self._replace_cases(
            (done - {call}, state)
            for done, state in self._iterate_cases()
            if call in done or not has_returned
        )

    def restrict_to(self, observed: PoolState) -> None:
        """Discards every state but `observed`, since data that has been read must persist."""
        self._replace_cases(
            case for case in self._iterate_cases() if case[1].pool_state == observed
        )

    def _iterate_cases(self) -> Iterator[_Case]:
        return ((done, state) for done, states in self._cases.items() for state in states)

    def _replace_cases(self, cases: Iterable[_Case]) -> None:
        retained, self._cases = list(cases), {}
        for case in retained:
            self._add_case(case)

    def _add_case(self, case: _Case) -> bool:
        """Adds `case`. Returns false if an equal case exists."""
        done, state = case
        known = self._cases.setdefault(done, [])
        is_new = not any(
            other.pool_state == state.pool_state
            and other.model.get_page_layout() == state.model.get_page_layout()
            for other in known
        )
        if is_new:
            known.append(state)
        return is_new
