"""How long work tells how far it has come."""

from collections.abc import Callable

OnProgress = Callable[[float], object]


def unwatched(done: float) -> None:
    """For a caller that shows no progress."""
