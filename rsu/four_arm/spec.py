"""The text form of a junction: `four-arm`, and after a colon what differs from one lane an arm."""

from rsu.errors import InputError
from rsu.four_arm.arms import ARMS, Arm, FourArm, goal

FOUR_ARM = "four-arm"

_MOST = {"lanes": 4, "left-lanes": 2, "right-lanes": 2}
_DEFAULTS = {"lanes": 1, "left-lanes": 0, "right-lanes": 0}
_ARM_FLAGS = ("no-{}", "no-{}-entry", "no-{}-exit", "{}-crossing")
_FLAGS = {"crossings", "left-hand", *(flag.format(arm) for flag in _ARM_FLAGS for arm in ARMS)}
_COUNTS = _MOST | {f"{arm}-{key}": most for arm in ARMS for key, most in _MOST.items()}
_KNOWN = (
    "Use lanes=N, left-lanes=N, right-lanes=N, crossings and left-hand; or for one arm, "
    "north-lanes=N, north-left-lanes=N, north-right-lanes=N, north-crossing, no-north, "
    "no-north-entry and no-north-exit"
)


def is_spec(text: str) -> bool:
    return text.partition(":")[0].strip().lower() == FOUR_ARM


def read_spec(text: str) -> FourArm:
    """Raises InputError with the cause."""
    try:
        if not is_spec(text):
            raise InputError(f"it does not begin with {FOUR_ARM}")
        return _junction(_items(text.partition(":")[2]))
    except InputError as error:
        raise InputError(f"the junction {text[:300]!r} cannot be built: {error}") from None


def write_spec(junction: FourArm) -> str:
    """The one text for this junction, however it was spelled."""
    arms, items = junction.arms, []
    entered = [name for name, arm in arms.items() if arm.entries]
    for key, default in _DEFAULTS.items():
        counts = {
            name: getattr(arms[name], key.replace("-", "_"))
            for name in entered
            if key == "lanes" or key.removesuffix("-lanes") in junction.turns(name)
        }
        alike = len(set(counts.values())) == 1
        named = {key if alike else f"{name}-{key}": count for name, count in counts.items()}
        items += [f"{name}={count}" for name, count in named.items() if count != default]
    items += ["crossings"] if len(junction.crossings) == len(arms) else junction.crossings
    items += ["left-hand"] if junction.left_hand else []
    items += [f"no-{name}" for name in ARMS if name not in arms]
    items += [f"no-{name}-entry" for name in arms if name not in entered]
    items += [f"no-{name}-exit" for name, arm in arms.items() if not arm.exit]
    return f"{FOUR_ARM}:{','.join(items)}" if items else FOUR_ARM


def _items(text: str) -> dict[str, int]:
    items: dict[str, int] = {}
    for item in text.lower().split(",") if text.strip() else ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if key in items:
            raise InputError(f"{key} is given twice")
        if key in _COUNTS:
            if value not in map(str, range(_COUNTS[key] + 1)):
                raise InputError(f"{key} needs a number from 0 to {_COUNTS[key]}, as in {key}=1")
        elif key not in _FLAGS:
            raise InputError(f"{key[:60]!r} is unknown. {_KNOWN}")
        elif equals:
            raise InputError(f"{key} takes no value: give it alone, or leave it out")
        items[key] = int(value or 1)
    return items


def _junction(items: dict[str, int]) -> FourArm:
    present = [arm for arm in ARMS if f"no-{arm}" not in items]
    exits = [arm for arm in present if f"no-{arm}-exit" not in items]
    arms = {}
    for arm in ARMS:
        own = [key for key in items if arm in key.split("-") and key != f"no-{arm}"]
        if arm not in present:
            if own:
                raise InputError(f"{own[0]} does not go with no-{arm}")
            continue
        # What is said of all arms holds for those that can have it.
        counts = {key: items.get(key, default) for key, default in _DEFAULTS.items()}
        counts |= {f"{turn}-lanes": 0 for turn in ("left", "right") if goal(arm, turn) not in exits}
        if f"no-{arm}-entry" in items:
            if lanes := [key for key in own if key in _COUNTS]:
                raise InputError(f"{lanes[0]} does not go with no-{arm}-entry")
            counts = dict.fromkeys(counts, 0)
        general, left, right = (items.get(f"{arm}-{key}", count) for key, count in counts.items())
        crossing = "crossings" in items or f"{arm}-crossing" in items
        arms[arm] = Arm(general, left, right, arm in exits, crossing)
    return FourArm(arms, "left-hand" in items)
