"""A SUMO vehicle as its own controller sees it: sensors, limits and actuators."""

import math
from typing import Any

from rsu.sumo.engine import STEP_S
from vehicle_agents.sumo.senses import EXACT, Senses

# SUMO's speed modes. OWN_WAY still follows the vehicle ahead and keeps to limits of speed and
# acceleration, but yields to nobody at a junction. EMERGENCY may also brake harder than usual.
NORMAL, OWN_WAY, EMERGENCY = 31, 39, 35
# As NORMAL, but it does not slow down for a red lamp ahead.
PAST_RED = 7
# SUMO's lane-change modes: none at all, and only those that the route needs.
KEEP_LANE, ROUTE_ONLY = 0b011000000000, 0b011000000001


class Car:
    """`odometer_m` is the place of the front. Every distance that others keep is on this scale.

    `halts_at_m` is where it means to stop, which its neighbours know as they would from its
    awareness messages. `stop_m` is the next stop of its route. `hindered_s` is how long SUMO has
    held it below the speed commanded. Speeds are as its speedometer reads. Its map has it
    `misplaced_m` further on than it is.
    """

    def __init__(self, api: Any, name: str, senses: Senses = EXACT, seed: int = 0) -> None:
        self.name, self.senses = name, senses
        self.misplaced_m, self._speedometer = senses.errors(name, seed)
        self._api = vehicles = api.vehicle
        self.length_m: float = vehicles.getLength(name)
        self.width_m: float = vehicles.getWidth(name)
        self.min_gap_m: float = vehicles.getMinGap(name)
        self.headway_s: float = vehicles.getTau(name)
        self.accel: float = vehicles.getAccel(name)
        self.decel: float = vehicles.getDecel(name) * (1 - senses.speed_error) ** 2
        self.emergency_decel: float = vehicles.getEmergencyDecel(name)
        self.max_speed: float = vehicles.getMaxSpeed(name)
        self._factor: float = vehicles.getSpeedFactor(name)
        vehicle_class = vehicles.getVehicleClass(name)
        self.emergency: bool = vehicle_class == "emergency"
        if vehicle_class in ("bicycle", "scooter"):
            # These cruise at a speed of their own, which SUMO's interface gives only this way.
            self.max_speed = min(self.max_speed, vehicles.getAllowedSpeed(name))
        self.odometer_m = self.speed = self.acceleration = 0.0
        self.lane = ""
        self.halts_at_m = self.stop_m = math.inf
        self.hindered_s = 0.0
        self._sensed_s = math.inf
        self._ignored = ""
        self._own_lane_mode: int = vehicles.getLaneChangeMode(name)
        self._lane_mode, self._speed_mode, self._command = self._own_lane_mode, NORMAL, -1.0

    def sense(self, now_s: float) -> None:
        vehicles, name = self._api, self.name
        speed: float = vehicles.getSpeed(name) * self._speedometer
        since_s, self._sensed_s = max(STEP_S, now_s - self._sensed_s), now_s
        self.acceleration, self.speed = (speed - self.speed) / since_s, speed
        self.hindered_s = self.hindered_s + STEP_S if speed < self._command - 0.02 else 0.0
        self.odometer_m = vehicles.getDistance(name)
        self.lane = vehicles.getLaneID(name)

    def top_speed(self, limit_mps: float) -> float:
        """What its driver does under this limit, with a slot or without."""
        return max(0.1, min(limit_mps * self._factor, self.max_speed))

    def command(self, speed: float | None) -> None:
        """The speed for the next step, which SUMO lowers if it is unsafe. None leaves it free."""
        value = -1.0 if speed is None else max(0.0, speed)
        if value != self._command:
            self._command = value
            self._api.setSpeed(self.name, value if value < 0 else value / self._speedometer)

    def set_modes(self, speed_mode: int = NORMAL, lane_mode: int | None = None) -> None:
        lane_mode = self._own_lane_mode if lane_mode is None else lane_mode
        if speed_mode != self._speed_mode:
            self._speed_mode = speed_mode
            self._api.setSpeedMode(self.name, speed_mode)
        if lane_mode != self._lane_mode:
            self._lane_mode = lane_mode
            self._api.setLaneChangeMode(self.name, lane_mode)

    def ignore(self, names: str) -> None:
        """Yield at no junction to these vehicles, whose names are set apart by spaces."""
        if names != self._ignored:
            self._ignored = names
            self._api.setParameter(self.name, "junctionModel.ignoreIDs", names)

    def start_at(self, speed: float) -> None:
        """Enter the network at a lower speed than SUMO chose."""
        self.speed = speed
        self._api.setPreviousSpeed(self.name, speed / self._speedometer)
