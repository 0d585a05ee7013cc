"""A junction of up to four arms, from a short spec such as `four-arm:lanes=2,crossings`."""

from rsu.four_arm.arms import ARMS, Arm, FourArm, Link
from rsu.four_arm.building import build_layout
from rsu.four_arm.choice import in_lanes, lane_choices
from rsu.four_arm.spec import FOUR_ARM, is_spec, read_spec, write_spec

__all__ = [
    "ARMS",
    "FOUR_ARM",
    "Arm",
    "FourArm",
    "Link",
    "build_layout",
    "in_lanes",
    "is_spec",
    "lane_choices",
    "read_spec",
    "write_spec",
]
