"""Our own log: JSON lines, a header first. Payloads are raw bytes, in base64."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from rsu.logs.entries import MAX_TIME_MS, Entry, Gap, Noted, Seen, Step
from rsu.logs.formats.lines import Lines
from rsu.protocol import Message
from rsu.settings import Settings
from rsu.trips import Outcome, Trip
from rsu.unit.kept import Kept, read_kept

FORMAT = "rsu-log"
VERSION = 2
# Of a larger payload this much is kept, with its size: a unit refuses it by size alone.
MAX_KEPT_BYTES = 2**20

_Time = Annotated[int, Meta(ge=-MAX_TIME_MS, le=MAX_TIME_MS)]
_UNREADABLE = (msgspec.DecodeError, RecursionError)


class Header(Struct, kw_only=True):
    """`source` says whether the log was written inside a unit, or by a tap on a broker."""

    format: str = FORMAT
    version: int = VERSION
    source: Literal["unit", "broker"]
    release: str = ""
    settings: Settings | None = None
    intersections: list[str] = []


class _Marked(Struct):
    format: str


class _Line(Struct, tag_field="kind", omit_defaults=True, gc=False):
    pass


class State(_Line, tag="state"):
    record: Any


class _Timed(_Line):
    t: _Time


class _Carried(_Timed):
    topic: str
    payload: bytes
    retain: bool = False
    size: Annotated[int, Meta(ge=0, le=2**28)] = 0

    def message(self) -> Message:
        cut = self.size and len(self.payload) == MAX_KEPT_BYTES
        payload = self.payload.ljust(self.size, b"\0") if cut else self.payload
        return Message(self.topic, payload, self.retain)


class In(_Carried, tag="in"):
    """Begins a step."""


class Wake(_Timed, tag="wake"):
    """Begins a step that no message caused."""


class Out(_Carried, tag="out"):
    pass


class Heard(_Carried, tag="seen"):
    pass


class Missed(_Timed, tag="gap"):
    pass


class End(_Line, tag="end"):
    pass


class Ended(_Timed, tag="outcome"):
    """An `Outcome`, by name and flat, so that its fields can grow."""

    intersection: str
    vehicle: str
    strategy: str
    earliest_ms: _Time
    desired_ms: _Time
    reported_earliest_ms: _Time
    reported_desired_ms: _Time
    movement: str | None = None
    length_m: float | None = None
    speed_mps: float | None = None
    revisions: int = 0
    start_ms: _Time | None = None
    end_ms: _Time | None = None
    payment: float | None = None
    reason: str | None = None

    @classmethod
    def of(cls, now_ms: int, outcome: Outcome) -> "Ended":
        fields = outcome.trip._asdict() | outcome._asdict()
        del fields["trip"]
        for name in ("earliest_ms", "desired_ms", "reported_earliest_ms", "reported_desired_ms"):
            fields[name] = round(fields[name])
        return cls(now_ms, **fields)

    def outcome(self) -> Outcome:
        trip = Trip(*(getattr(self, name) for name in Trip._fields))
        return Outcome(trip, *(getattr(self, name) for name in Outcome._fields[1:]))


_decode = msgspec.json.Decoder(In | Out | Wake | Heard | Ended | Missed | State | End).decode


def is_header(line: str) -> bool:
    if f'"{FORMAT}"' not in line:
        return False
    try:
        return msgspec.json.decode(line, type=_Marked).format == FORMAT
    except _UNREADABLE:
        return line.startswith(f'{{"format":"{FORMAT}"')


def read_start(lines: Lines) -> tuple[Header, list[Kept]]:
    """The header, and the records that the unit started with."""
    rest = iter(lines)
    first = next(line for line in rest if is_header(line))
    try:
        fields = msgspec.json.decode(first)
        if (version := fields.get("version")) not in (1, VERSION):
            raise lines.fault(
                f"the log has version {repr(version)[:20]}; this release reads up to {VERSION}"
            )
        header = msgspec.convert(fields, Header)
    except _UNREADABLE as error:
        raise lines.fault(f"the header is damaged or cut off: {str(error)[:200]}") from None
    if header.source == "unit" and header.settings is None:
        raise lines.fault("the header holds no settings")
    records = []
    for line in filter(str.strip, rest):
        try:
            item = _decode(line)
        except _UNREADABLE:
            break
        if not isinstance(item, State):
            break
        try:
            kept = read_kept(msgspec.convert(item.record, dict))
        except _UNREADABLE as error:
            raise lines.fault(f"the log is damaged: {str(error)[:200]}") from None
        values = msgspec.structs.asdict(kept).items()
        if any(name.endswith("_ms") and abs(value or 0) > MAX_TIME_MS for name, value in values):
            raise lines.fault("the starting state holds a time that cannot be")
        records.append(kept)
    return header, records


def read_entries(lines: Lines, header: Header) -> Iterator[Entry]:
    step: Step | None = None
    ended, last_ms, inside = False, None, header.source == "unit"
    for item in _items(lines):
        if ended:
            raise lines.fault("more follows the log's end. Logs cannot be joined end to end")
        if type(item) is Out and step is not None:
            step.answers.append(item.message())
            continue
        if step is not None:
            yield step
            step = None
        if isinstance(item, _Timed):
            last_ms = item.t
        if isinstance(item, In | Wake) and inside:
            step = Step(item.t, item.message() if type(item) is In else None, [], lines.number)
        elif isinstance(item, Heard) and not inside:
            yield Seen(item.t, item.message())
        elif isinstance(item, Ended):
            yield Noted(item.t, item.outcome())
        elif isinstance(item, Missed):
            yield Gap(item.t)
        elif isinstance(item, End):
            ended = True
        elif not isinstance(item, State) or last_ms is not None:
            raise lines.fault(f"an entry of kind {item.__struct_config__.tag!r} is out of place")
    if step is not None:
        yield step._replace(whole=False)
    lines.cut_off = not ended


def _items(lines: Lines) -> Iterator[_Line]:
    rest = iter(lines)
    next((line for line in rest if is_header(line)), None)
    for line in rest:
        try:
            yield _decode(line)
        except _UNREADABLE as error:
            if is_header(line):
                raise lines.fault("a second log begins. Logs cannot be joined end to end") from None
            # A crash leaves half a line, or zeros, and nothing after it.
            fault = lines.fault(f"the log is damaged: {str(error)[:200]}")
            if line.strip() and any(later.strip("\0\n") for later in rest):
                raise fault from None
