"""What the loop asks of an algorithm."""

from cvxcomp.algorithm.state import Move, State


class Stalled(Exception):
    """No acceptable step can be found. An argument, if there is one, is the reason."""


class Method:
    """A way to find the next iterate."""

    polishes = False  # whether to go on to machine precision, and to look for saddles
    stall_reason: str | None = None  # advice of its own for a run that cannot go on

    def step(self, state: State) -> Move:
        raise NotImplementedError

    def polish(self, state: State) -> Move | None:
        """A cheap step towards machine precision, if there is one."""
        return None

    def restart(self) -> None:
        """Forget what was learnt, as the iterate has been moved from outside."""
