"""Write the JSON Schemas, and the table of transitions, from the code: `make schemas`."""

import json
import re
from pathlib import Path

import msgspec

from rsu.layout import Layout
from rsu.protocol import Allocation, Bill, Command, Report, Result, Status
from rsu.protocol.lights import Aspects, Detection, Held, Hold
from rsu.unit.ground import EVENTS, TRANSITIONS

LIGHTS = (Hold, Held, Detection, Aspects)


def schemas() -> dict[str, str]:
    """Each file's name and text."""
    texts = {}
    for kind in (Report, Allocation, Status, Layout, Command, Result, Bill, *LIGHTS):
        schema = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
        schema |= msgspec.json.schema(kind)
        if kind is Report:
            # A type cannot say that one field is needed only for one value of another.
            schema["anyOf"] = [
                {"required": ["desired"], "properties": {"desired": {"type": "number"}}},
                {"required": ["type"], "properties": {"type": {"not": {"const": "report"}}}},
            ]
        texts[f"{kind.__name__.lower()}.json"] = json.dumps(schema, indent=2) + "\n"
    return texts


def with_transitions(page: str) -> str:
    """The page on occupancy, with its table as the unit has it."""
    rows = [["When", *(f"`{state}`" for state in TRANSITIONS)], ["---"] * (1 + len(TRANSITIONS))]
    for event, meaning in EVENTS.items():
        after = (moves.get(event, "") for moves in TRANSITIONS.values())
        rows.append(
            [meaning[0].upper() + meaning[1:], *("free" if s is None else s for s in after)]
        )
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return re.sub(r"(?s)(?<=<!-- transitions -->\n).*(?=<!-- end -->)", lambda _: table, page)


if __name__ == "__main__":
    page = Path(__file__).parents[1] / "occupancy.md"
    page.write_text(with_transitions(page.read_text(encoding="utf-8")), encoding="utf-8")
    for name, text in schemas().items():
        Path(__file__).with_name(name).write_text(text, encoding="utf-8")
