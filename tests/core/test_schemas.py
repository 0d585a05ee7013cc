import json
import runpy
import tomllib

import jsonschema
import pytest

from rsu import Message, Settings, Unit
from tests.support import ROOT

FOLDER = ROOT / "docs/schemas"


def is_valid(name, value):
    schema = json.loads((FOLDER / f"{name}.json").read_text())
    return jsonschema.Draft202012Validator(schema).is_valid(value)


def test_published_schemas_are_those_of_the_types():
    made = runpy.run_path(str(FOLDER / "make.py"))["schemas"]()
    assert {path.name: path.read_text() for path in FOLDER.glob("*.json")} == made, "make schemas"
    page = (ROOT / "docs/occupancy.md").read_text()
    rewrite = runpy.run_path(str(FOLDER / "make.py"))["with_transitions"]
    assert rewrite(page.replace("| free |", "| |")) == page, "make schemas"


@pytest.mark.parametrize(
    ("report", "valid"),
    [
        ({"seq": 1, "desired": 9000, "colour": "red"}, True),
        ({"seq": 1, "desired": 9000.5, "earliest": 8000, "length_m": 4}, True),
        ({"seq": 1, "type": "cancel"}, True),
        ({"seq": 1}, False),
        ({"seq": -1, "desired": 9000}, False),
        ({"seq": 1, "desired": 9000, "length_m": 0}, False),
    ],
)
def test_schemas_agree_with_the_unit(report, valid):
    unit = Unit(Settings(policy="vcg"), ["x"])
    sent = unit.receive(Message("v2i/x/report/a", json.dumps(report).encode()), 0)
    answers = [json.loads(message.payload) for message in sent + unit.advance(5000)]
    assert is_valid("report", report) == (answers[0]["status"] != "rejected") == valid
    assert all(is_valid("allocation", answer) for answer in answers)
    assert is_valid("status", json.loads(unit.announce(0)[0].payload))


def test_example_layout_fits_its_schema():
    assert is_valid("layout", tomllib.loads((ROOT / "examples/arterial.toml").read_text()))
