"""The unit's clock: set from the system clock, and from then on moved by elapsed time alone.

Grants are promises about real time. Were the unit's time to step while one is live, vehicles that
had heard of the step and vehicles that had not would read their slots differently.
"""

from msgspec import Struct

from rsu.machine import Machine

# The system clock counts as stepped once it is this far from the unit's.
STEP_MS = 100


class Reading(Struct, frozen=True):
    """The three clocks at one moment. The store keeps one with each commit."""

    unit_ms: float
    system_ms: float
    steady_ms: float
    boot: str
    host: str


class Clock:
    """Goes on from `last` if the time since then is known. Else it starts from the system clock.

    `resumed` says which.
    """

    def __init__(self, machine: Machine, last: Reading | None = None) -> None:
        self._machine = machine
        self._boot, self._host = machine.boot(), machine.host()
        self.steady_ms = machine.steady_ms
        self._offset_ms = self._system_offset_ms()
        self.resumed = last is not None and self._same_boot(last)
        if last is not None and self.resumed:
            self._offset_ms = last.unit_ms - last.steady_ms

    def now_ms(self) -> int:
        return int(self.steady_ms() + self._offset_ms)

    def behind_system_ms(self) -> int:
        """How far the system clock has stepped forward since this one was set; negative: back."""
        return round(self._system_offset_ms() - self._offset_ms)

    def set_from_system(self) -> None:
        self._offset_ms = self._system_offset_ms()

    def read(self) -> Reading:
        steady_ms, system_ms = self.steady_ms(), self._machine.system_ms()
        return Reading(steady_ms + self._offset_ms, system_ms, steady_ms, self._boot, self._host)

    def least_elapsed_ms(self, last: Reading) -> float:
        """Time that has surely passed since a reading from before a reboot, or from elsewhere."""
        now = self.read()
        if now.host != last.host:
            return 0
        return max(0, min(now.steady_ms, now.system_ms - last.system_ms))

    def _same_boot(self, last: Reading) -> bool:
        if self.steady_ms() < last.steady_ms:
            return False
        if self._boot and last.boot:
            return self._boot == last.boot
        return abs(self._offset_ms - (last.system_ms - last.steady_ms)) < STEP_MS

    def _system_offset_ms(self) -> float:
        # The process can be descheduled between two reads, so take the tightest of a few.
        tries = []
        for _ in range(3):
            before, system, after = self.steady_ms(), self._machine.system_ms(), self.steady_ms()
            tries.append((after - before, system - (before + after) / 2))
        return min(tries)[1]
