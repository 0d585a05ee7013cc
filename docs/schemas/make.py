"""Write the JSON Schemas in this folder from the types that the code uses: `make schemas`."""

import json
from pathlib import Path

import msgspec

from rsu.layout import Layout
from rsu.protocol import Allocation, Command, Report, Result, Status


def schemas() -> dict[str, str]:
    """Each file's name and text."""
    texts = {}
    for kind in (Report, Allocation, Status, Layout, Command, Result):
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


if __name__ == "__main__":
    for name, text in schemas().items():
        Path(__file__).with_name(name).write_text(text, encoding="utf-8")
