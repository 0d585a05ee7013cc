"""The settings of a unit that is seen from outside, from its status and layout messages."""

from collections.abc import Mapping
from typing import Any

import msgspec

from rsu.errors import InputError
from rsu.layout import BUILT_IN_LAYOUTS, FOUR_WAY, SINGLE, Layout, Movement
from rsu.protocol import Message, PayloadError, Status, decode_report, decode_status, parse_topic
from rsu.safety import SafetyChecker
from rsu.settings import ANNOUNCED, ANNOUNCED_IF_ROLLING, ANNOUNCED_IF_SET, Settings

# No vehicle's movement is among these, so the checker counts each grant as one it cannot judge.
UNKNOWN_LAYOUT = Layout(name="unknown", movements={"\0a": Movement(), "\0b": Movement()})

_MAX_MOVEMENTS_SEEN = 16


class Announced:
    """Each intersection's settings: what its status says, else `fallback`, else the defaults.

    `fallback` holds fields of `Settings`. With no word of the layout at all, it is guessed from
    the movements that reports name: `single` for one, `four-way` for its own, else unknown.
    """

    def __init__(self, fallback: Mapping[str, Any] | None = None) -> None:
        self._fallback = dict(fallback or {})
        self._statuses: dict[str, Status] = {}
        self._layouts: dict[str, tuple[bytes, Layout, str]] = {}
        self._movements: dict[str, set[str]] = {}

    @property
    def intersections(self) -> list[str]:
        return list(self._statuses | self._movements)

    def hear(self, message: Message, *, first_only: bool = False) -> str | None:
        """Take any message. Returns the intersection whose settings it may have changed.

        With `first_only`, an intersection keeps the settings that held at its first report.
        """
        if (topic := parse_topic(message.topic)) is None or topic.kind not in (
            "report",
            "status",
            "layout",
        ):
            return None
        name = topic.intersection
        told = self._layouts if topic.kind == "layout" else self._statuses
        if first_only and name in self._movements and name in told:
            return None
        try:
            if topic.kind == "report":
                changed = self._hear_report(name, message.payload)
            elif topic.kind == "status":
                changed = self._hear_status(name, decode_status(message.payload))
            else:
                changed = self._hear_layout(name, message.payload)
        except (PayloadError, InputError, msgspec.DecodeError, RecursionError):
            return None
        return name if changed else None

    def settings(self, intersection: str) -> Settings:
        told = _told(self._statuses.get(intersection))
        fields: dict[str, Any] = {**self._fallback, **told, "layout": self._layout(intersection)[0]}
        return Settings(**fields)

    def is_assumed(self, intersection: str) -> bool:
        """Whether some of its settings are neither announced nor given."""
        status = self._statuses.get(intersection, Status(online=True))
        unknown = (name for name in (*ANNOUNCED[1:], "layout") if getattr(status, name) is None)
        return any(name not in self._fallback for name in unknown)

    def source(self, intersection: str) -> str:
        """Where the settings come from, and which are assumed, as part of a sentence."""
        settings, told = self.settings(intersection), _told(self._statuses.get(intersection))
        parts = ["settings from the captured status"] if told else ["no status was captured"]
        missing = [name for name in ANNOUNCED[1:] if name not in told]
        for label, given in (("as given", True), ("assumed", False)):
            names = [name for name in missing if (name in self._fallback) == given]
            if names:
                values = ", ".join(f"{name} {getattr(settings, name)}" for name in names)
                parts.append(f"{label}: {values}")
        return "; ".join([*parts, *filter(None, [self._layout(intersection)[1]])])

    def _layout(self, intersection: str) -> tuple[Layout, str]:
        status = self._statuses.get(intersection, Status(online=True))
        known = [(layout, layout.digest()) for layout in BUILT_IN_LAYOUTS.values()]
        if intersection in self._layouts:
            _, layout, digest = self._layouts[intersection]
            if status.layout is None and status.layout_digest is None:
                return layout, ""
            known.insert(0, (layout, digest))
        for layout, digest in known:
            if digest == status.layout_digest or (
                status.layout_digest is None and layout.name == status.layout
            ):
                return layout, ""
        if "layout" in self._fallback:
            layout = self._fallback["layout"]
            same = status.layout_digest in (None, layout.digest())
            differs = "" if same else ", though the status tells of another"
            return layout, f"layout {layout.name} as given{differs}"
        if status.layout is not None or status.layout_digest is not None:
            return UNKNOWN_LAYOUT, f"its layout {(status.layout or '')[:128]!r} was not captured"
        movements = self._movements.get(intersection, set())
        if movements and movements <= FOUR_WAY.movements.keys():
            return FOUR_WAY, "layout four-way assumed, from the movements reported"
        if len(movements) > 1:
            return UNKNOWN_LAYOUT, "vehicles report several movements of an unknown layout"
        return SINGLE, "layout single assumed"

    def _hear_report(self, name: str, payload: bytes) -> bool:
        new = name not in self._movements
        movements = self._movements.setdefault(name, set())
        if name in self._statuses and self._statuses[name].layout is not None:
            return False
        try:
            movement = decode_report(payload).movement
        except PayloadError:
            movement = None
        if movement is None or movement in movements or len(movements) >= _MAX_MOVEMENTS_SEEN:
            return new
        movements.add(movement)
        return True

    def _hear_status(self, name: str, status: Status) -> bool:
        status = msgspec.structs.replace(status, online=True, now=None, closed=(), blocked=())
        if not (told := _told(status)) or status == self._statuses.get(name):
            return False
        Settings(**self._fallback | told)  # Raises if no unit can have these.
        self._statuses[name] = status
        return True

    def _hear_layout(self, name: str, payload: bytes) -> bool:
        if name in self._layouts and self._layouts[name][0] == payload:
            return False
        layout = msgspec.json.decode(payload, type=Layout)
        self._layouts[name] = (payload, layout, layout.digest())
        return True


def _told(status: Status | None) -> dict[str, Any]:
    values = {
        name: getattr(status, name, None)
        for name in ANNOUNCED + ANNOUNCED_IF_SET + ANNOUNCED_IF_ROLLING
    }
    return {name: value for name, value in values.items() if value is not None}


class TrafficChecker(SafetyChecker):
    """A checker for a broker's traffic, which takes each intersection's settings as announced."""

    def __init__(self, announced: Announced | None = None) -> None:
        super().__init__(Settings(layout=UNKNOWN_LAYOUT))
        self.announced = announced or Announced()
        for name in self.announced.intersections:
            self.configure(name, self.announced.settings(name))

    def see(self, now_ms: int, message: Message) -> None:
        if (name := self.announced.hear(message)) is not None:
            self.configure(name, self.announced.settings(name))
        super().see(now_ms, message)
