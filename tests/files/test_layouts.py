import msgspec
import pytest
from msgspec.structs import replace

from rsu.errors import InputError
from rsu.files import load_layout, read_config, save_layout
from rsu.files.layouts import load_junction
from rsu.four_arm import read_spec
from rsu.layout import FOUR_WAY, SINGLE, Layout, Movement, Zone
from vehicle_agents import read_demand

SPEC = "four-arm:lanes=2,left-lanes=1,crossings,no-west"
LIGHTS = """amber_ms = 4000
all_red_ms = 0

[movements]
a = { lane = "one", conflicts = ["b", "walk"] }
b = { lane = "two" }
c = { lane = "three" }

[movements.walk]
crossing = true
lane = "kerb"
path = [[0, 0], [7, 0]]
speed_mps = 1.2

[heads.main]
lanes = ["one", "three"]
shares = ["two"]
conflicts = ["b"]
"""


def test_a_spec_is_a_layout_however_it_is_spelled_and_its_file_says_which(tmp_path):
    layout, path = load_layout(SPEC), tmp_path / "junction.toml"
    assert load_layout("Four-Arm: no-west, crossings, left-lanes=1, LANES = 2") == layout
    save_layout(replace(layout, name="High Street"), path)
    assert load_layout(str(path)) == replace(layout, name="High Street")
    notes = []
    assert load_junction(str(path), notes.append) == load_junction(SPEC, notes.append)
    save_layout(replace(layout, zones=layout.zones[1:]), path)
    assert load_junction(str(path), notes.append) == read_spec(SPEC)
    assert notes == [f"Only the `spec` of {path} is used, and not its own `zones`."]
    save_layout(replace(layout, spec="four-arm"), path)
    with pytest.raises(InputError, match="movements and lanes are not those of its `spec`"):
        load_junction(str(path), notes.append)


def test_a_vehicle_that_is_too_long_for_the_zones_is_refused_with_its_line(tmp_path):
    path = tmp_path / "demand.csv"
    path.write_text("desired,movement,length_m\n1,north-left,26\n2,east-left,\n3,east-left,30\n")
    with pytest.raises(InputError, match=r"line 4: .* over the layout's limit of 26 m"):
        read_demand(path, layout=load_layout("four-arm"))


def test_a_config_takes_a_spec_and_a_file_of_that_name_wins(tmp_path):
    config = tmp_path / "unit.toml"
    config.write_text(f'layout = "{SPEC}"')
    assert load_layout(read_config(config)["layout"]) == load_layout(SPEC)
    config.write_text('layout = "four-arm"')
    (tmp_path / "four-arm").write_text(LIGHTS)
    assert "walk" in load_layout(read_config(config)["layout"]).movements


def test_one_demand_file_serves_any_number_of_lanes(tmp_path):
    path = tmp_path / "demand.csv"
    path.write_text("desired,movement\n1,North Straight\n2,north-straight\n3,east-crossing\n")
    for lanes, names in ((1, ["", ""]), (2, ["-1", "-2"])):
        trips = read_demand(path, layout=load_layout(f"four-arm:lanes={lanes},crossings"))
        wanted = [*(f"north-straight{name}" for name in names), "east-crossing"]
        assert [trip.movement for trip in trips] == wanted


def test_crossings_and_heads_are_read_and_written(tmp_path):
    path = tmp_path / "lights.toml"
    path.write_text(LIGHTS)
    layout = load_layout(str(path))
    assert (layout.amber_ms, layout.all_red_ms) == (4000, 0)
    assert layout.movements["walk"].crossing
    assert layout.head_of_lanes() == {"one": "main", "two": "two", "three": "main", "kerb": "kerb"}
    save_layout(layout, path)
    assert load_layout(str(path)) == layout


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("4000", "4", "line 1: `amber_ms` must be at least 1000"),
        ("crossing = true", 'crossing = "no"', "line 10: .* must be true or false"),
        ('lane = "kerb"', 'lane = "two"', "line 11: .* needs a `lane` that no vehicle uses"),
        ("[7, 0]", "[0, 0]", "line 12: the crossing 'walk' needs a `path`"),
        ("speed_mps = 1.2", "", "line 10: the crossing 'walk' needs a walking `speed_mps`"),
        ('"one", "three"', '"one", "tree"', "line 16: 'tree' is not among the layout's lanes"),
        ('"one", "three"', '"one", "one"', "line 16: the lane 'one' is given a head twice"),
        ('"one", "three"', '"one", "kerb"', "the head 'main' is for people and for vehicles"),
        ('lanes = ["one", "three"]', "", "line 15: 'main' is not .* give this head its `lanes`"),
        ('["two"]', '["three"]', "line 17: 'three' is not among the layout's heads"),
        ('["b"]', '["two"]', "line 18: 'two' is not among the layout's movements"),
    ],
)
def test_a_slip_in_the_lights_is_refused_with_its_line(tmp_path, old, new, cause):
    path = tmp_path / "lights.toml"
    path.write_text(LIGHTS.replace(old, new))
    with pytest.raises(InputError, match=cause):
        load_layout(str(path))


def test_a_layout_made_in_python_keeps_its_digest_through_a_file_and_a_message(tmp_path):
    movements = {"a": Movement("a", [], ((0, 0), (7, 0)), 8), "b": Movement("b", speed_mps=10)}
    layout = Layout(movements, zones=(Zone("a", "b", (0, 1), (2, 3)),), length_m=5)
    save_layout(layout, tmp_path / "a.toml")
    heard = msgspec.json.decode(msgspec.json.encode(layout), type=Layout)
    copies = layout, heard, load_layout(str(tmp_path / "a.toml"))
    # These digests are what the first release gave to the same files.
    assert {copy.digest() for copy in copies} == {"c5850fd27cb5d979"}
    assert (SINGLE.digest(), FOUR_WAY.digest()) == ("68ae4de46f27b934", "56781057a0862320")
