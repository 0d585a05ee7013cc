"""How well a driving vehicle knows itself and its neighbours."""

import random
from dataclasses import dataclass

from rsu.errors import InputError

_MAX_POSITION_ERROR_M, _MAX_SPEED_ERROR = 5.0, 0.1


@dataclass(frozen=True)
class Senses:
    """Each vehicle draws its errors once, evenly and either way, so they never average out. It
    knows these bounds, and allows for them where it must stop.

    `speed_error` is a share of the speed. With `sight_only`, no vehicle knows where another means
    to stop, or what holds it up.
    """

    position_error_m: float = 0.0
    speed_error: float = 0.0
    sight_only: bool = False

    def __post_init__(self) -> None:
        for flag, value, most in (
            ("--position-error-m", self.position_error_m, _MAX_POSITION_ERROR_M),
            ("--speed-error", self.speed_error, _MAX_SPEED_ERROR),
        ):
            if not 0 <= value <= most:
                raise InputError(f"{flag} must be from 0 to {most:g}, not {value:g}")

    def errors(self, vehicle: str, seed: int) -> tuple[float, float]:
        """How much further on it takes itself to be, and what its speedometer reads at 1 m/s."""
        rng = random.Random(f"senses/{seed}/{vehicle}")
        return rng.uniform(-1, 1) * self.position_error_m, 1 + rng.uniform(-1, 1) * self.speed_error


EXACT = Senses()
