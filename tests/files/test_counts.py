"""`rsu demand`, judged by the demand file and the layout that it writes."""

import csv
import datetime
import io
import zipfile
from collections import Counter
from typing import NamedTuple

import pytest

from rsu.errors import InputError
from rsu.files import load_layout, sheets
from rsu.files.counts import Account, Choices, convert
from rsu.layout import FOUR_WAY, Layout
from tests.support import ROOT, need_module, outside_data, rsu, rsu_json
from vehicle_agents import read_demand

SAMPLE = ROOT / "examples" / "counts.csv"
MAY_13_MS = 1_715_558_400_000
QUARTER_MS = 900_000

WIDE = "Date,Time,NBL,EBT\n2024-05-13,07:00,3,5\n2024-05-13,07:15,4,0\n"
# By quarter hour after that day's midnight, and by movement.
WIDE_COUNTS = {(28, "south-left"): 3, (28, "west-straight"): 5, (29, "south-left"): 4}
EVENTS = """TimeStamp,DeviceId,EventId,Parameter
2024-05-13 15:00:00.1,7,82,1
2024-05-13 15:00:00.5,7,81,1
2024-05-13 15:00:01.5,7,82,9
2024-05-13 15:00:02.5,7,82,2
2024-05-13 15:00:02.5,8,82,2
2024-05-13 15:00:03.0,7,1,2
2024-05-13 15:00:04.0,7,82,3
2024-05-13 15:00:05.0,7,82,4
"""
DETECTORS = """DeviceId,Phase,Function,Parameter
7,2,Advance,1
7,6,Advance,2
7,4,Advance,3
7,1,Advance,4
7,2,Presence,9
7,5,Presence,10
8,8,Advance,2
"""


class Result(NamedTuple):
    trips: list
    layout: Layout
    account: Account

    def by_quarter(self, day_ms=MAY_13_MS):
        return Counter(((t.desired_ms - day_ms) // QUARTER_MS, t.movement) for t in self.trips)

    def by_movement(self):
        return Counter(trip.movement for trip in self.trips)

    def says(self, words):
        return any(words in line for line in self.account.assumed + self.account.left_out)


@pytest.fixture
def converted(saved, tmp_path):
    def run(content, **choices):
        out, layout_out = tmp_path / "demand.csv", tmp_path / "layout.toml"
        path = saved(content) if isinstance(content, str | bytes) else content
        account = convert(path, out, layout_out, Choices(**choices))
        layout = load_layout(str(layout_out))
        trips = read_demand(out)
        assert len(read_demand(out, layout=layout)) == account.vehicles + account.pedestrians
        return Result(trips, layout, account)

    return run


def workbook(**tables):
    need_module("openpyxl")
    import openpyxl

    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in tables.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


def parquet(**columns):
    need_module("pyarrow")
    import pyarrow.parquet

    data = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), data)
    return data.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        WIDE.replace(",", ";").replace("2024-05-13", "13.05.2024").encode("utf-16"),
        'Counts\n15 Minute Counts\nDATE,TIME,INTID,NBL,NBT,EBT\n5/13/2024,="0700",1,3,*,5,\n'
        '5/13/2024,="0715",1,4,*,0,\n',
        "Start time:,7:00 AM\nDate,Time,NB Left,Eastbound Thru Volume,Total\n,,veh,veh,veh\n"
        "20240513,715,4,,4\n20240513,700,3.0,5,8\nTotal,,7,5,12\nShare,,58,42,100\n",
        "Date,Period,NBL,EBT\n2024-05-13,07:00-07:15,3,5\n2024-05-13,7:15 - 7:30 AM,4,0\n",
        "Period ending,NBL,EBT\n2024-05-13 07:15,3,5\n2024-05-13 07:30,4,0\n",
        "Date,NBL,EBT\n2024-05-13T07:00:00-04:00,3,5\n2024-05-13T07:15:00-04:00,4,0\n",
        ",High St Northbound,,From West,\nStart Time,L,T,L,T\n"
        "2024-05-13 07:00,3,0,0,5\n2024-05-13 07:15,4,0,0,0\n",
        "Time,Northbound,,Eastbound,\n,Left,Thru,Left,Thru\n"
        "2024-05-13 07:00,3,0,0,5\n2024-05-13 07:15,4,0,0,0\n",
        "Time,Approach,Left,Through\n2024-05-13 07:00,S,3,0\n2024-05-13 07:00,W,0,5\n"
        "2024-05-13 07:15,S,4,0\n",
        "Time,Direction,Turn,Volume\n2024-05-13 07:00,N,L,3\n2024-05-13 07:00,EB,T,5\n"
        "2024-05-13 07:15,North,Left,4\n",
        "Start,End,From,To,Count\n2024-05-13 07:00,2024-05-13 07:15,S,W,3\n"
        "2024-05-13 07:00,2024-05-13 07:15,W,E,5\n2024-05-13 07:15,2024-05-13 07:30,S,W,4\n",
        "desired,movement,count\n2024-05-13 07:15,south-left,4\n2024-05-13 07:00,NBL,3\n"
        "2024-05-13 07:00,west-straight,5\n",
    ],
)
def test_counts_in_any_form_give_the_same_trips(converted, text):
    result = converted(text)
    assert result.by_quarter() == WIDE_COUNTS
    assert result.trips == converted(WIDE).trips


def test_workbooks_and_parquet_give_what_text_gives(converted):
    day, times = datetime.date(2024, 5, 13), [datetime.time(7, 0), datetime.time(7, 15)]
    rows = [["Counts"], [], ["Date", "Time", "NBL", "EBT"]]
    rows += [[day, times[0], 3, 5.0], [day, times[1], 4, None]]
    wanted = converted(WIDE).trips
    result = converted(workbook(Notes=[["Rain, at times"]], Counts=rows))
    assert (result.trips, result.account.sheet) == (wanted, "Counts")
    with pytest.raises(InputError, match="several sheets: 'Cars', 'Vans'"):
        converted(workbook(Cars=rows[:4], Vans=rows))
    assert converted(workbook(Cars=rows[:4], Vans=rows), sheet="vans").trips == wanted
    with pytest.raises(InputError, match="line 6: 'few' under 'NBL' is no count"):
        converted(workbook(Counts=[*rows, [day, datetime.time(7, 30), "few"]]))
    notes = ['a, "b"\nc', None]
    table = parquet(
        date=[day] * 2, time=times, NBL=[3, 4], EBT=[5.0, None], note=notes, x=[[1], []]
    )
    assert converted(table).trips == wanted
    zone = datetime.timezone(datetime.timedelta(hours=-4))
    stamps = [datetime.datetime.combine(day, time, zone) for time in times]
    assert converted(parquet(time=stamps, NBL=[3, 4], EBT=[5, 0])).trips == wanted


def test_the_seed_moves_times_evenly_within_their_interval_and_no_total(converted):
    text = "Time,NBT\n07:00,9000\n07:15,1\n"
    first, second = converted(text, seed=1), converted(text, seed=2)
    assert first.trips == converted(text).trips != second.trips
    for result in (first, second):
        assert result.by_quarter(0) == {(28, "south-straight"): 9000, (29, "south-straight"): 1}
        minutes = Counter(trip.desired_ms // 60_000 for trip in result.trips[:-1])
        assert len(minutes) == 15 and all(500 < count < 700 for count in minutes.values())


def test_classes_give_lengths_and_people_go_to_crossings(converted):
    text = "Time,n_appr_cars_t,n_appr_bus_l,n_appr_bike,EB Peds,Peds\n07:00,2,1,1,3,4\n"
    result = converted(text, interval_ms=QUARTER_MS, lengths_m={"Bus": 18})
    assert Counter((trip.movement, trip.length_m) for trip in result.trips) == {
        ("north-straight", 5): 2,
        ("north-left", 18): 1,
        ("north-straight", 2): 1,
        ("west-crossing", None): 3,
    }
    assert (result.account.vehicles, result.account.pedestrians) == (4, 3)
    assert result.layout.movements["west-crossing"].crossing
    assert result.says("4 pedestrians, since the file names no arm")
    for choice, words in (
        ({"layout": FOUR_WAY}, "7 ped"),
        ({"leave_out": ["pedestrians"]}, "7 tr"),
    ):
        result = converted(text, interval_ms=QUARTER_MS, **choice)
        assert len(result.trips) == 4 and result.says(words)


def test_the_layout_has_the_arms_and_lanes_that_the_traffic_needs(converted):
    text = "Time,NBT,NBU,SBT,EBL\n07:00,200,1,140,*\n07:15,200,0,140,*\n"
    result = converted(text)
    assert result.layout.spec == "four-arm:south-lanes=2,no-east,no-west-entry"
    assert result.by_movement() == {"south-straight": 400, "south-left": 1, "north-straight": 280}
    assert result.says("U-turns count as left turns: 1") and result.says("2 cells with no count")
    built = load_layout("four-arm:lanes=3,left-hand")
    assert converted("Time,Movement,Length_m\n7:00:01,NBT,40\n").says("limit of 26 m: 1")
    result = converted(text, layout=built)
    assert result.layout == built and result.by_movement()["south-right"] == 1


def test_a_list_keeps_its_times_and_a_map_gives_it_arms(converted):
    text = "No,Date,Time,Channel,Class,Length (m)\n1,11/6/2023,11:59:45 PM,1,4,\n"
    text += '2,11/7/2023,12:00:02.25 AM,2,14,\n3,11/7/2023,12:00:09 AM,2,2,"4,125"\n'
    result = converted(text)
    assert [(t.desired_ms - 1_699_315_200_000, t.movement, t.length_m) for t in result.trips] == [
        (-15_000, "channel-1", 12),
        (2250, "channel-2", None),
        (9000, "channel-2", 4.125),
    ]
    assert result.says("month first") and result.says("Columns: 'No'")
    assert result.layout.movements["channel-1"].conflicts == ("channel-2",)
    result = converted(text, movements={"Channel 1": "NB", "channel-2": "east-left"})
    assert result.by_movement() == {"south-straight": 1, "east-left": 2}
    assert converted(text, date_order="day first").account.begins == "2023-06-11 23:59:45"


def test_names_stay_apart_and_stay_text(converted, tmp_path):
    result = converted("time_s,movement\n1.5,1-12\n2,11-2\n3,=A1\n4,=a1\n")
    assert [(t.desired_ms, t.movement) for t in result.trips] == [
        (1500, "1-12"),
        (2000, "11-2"),
        (3000, "=A1"),
        (4000, "=A1"),
    ]
    assert ",=" not in (tmp_path / "demand.csv").read_text()


def test_flags_name_columns_of_any_heading(converted):
    text = "Quand,Poste,Voie,Nombre\n07:00,A,x,3\n07:00,B,x,9\n07:15,A,y,4\n"
    columns = {"time": "quand", "site": "Poste", "movement": "Voie", "count": "Nombre"}
    result = converted(text, columns=columns, site="a", movements={"x": "NBL", "y": "EBT"})
    assert result.by_quarter(0) == {(28, "south-left"): 3, (29, "west-straight"): 4}
    text = "Hour,In,Out\n7,3,1\n8,4,1\n"
    result = converted(text, movements={"In": "NBT"})
    assert (len(result.trips), result.account.ends) == (7, "09:00") and result.says("'Out'")


def test_a_log_gives_its_advance_detectors_and_the_conflicts_of_their_phases(converted, saved):
    table = saved(DETECTORS, "detectors.csv")
    result = converted(EVENTS.replace("82,3", "82,\uff13"), site="7", detectors=table)
    assert [(t.desired_ms % 60_000, t.movement) for t in result.trips] == [
        (100, "p2-1"),
        (2500, "p6-2"),
        (4000, "p4-3"),
        (5000, "p1-4"),
    ]
    pairs = {(a, b) for a, way in result.layout.movements.items() for b in way.conflicts}
    assert pairs == {("p1-4", "p2-1"), ("p1-4", "p4-3"), ("p2-1", "p4-3"), ("p4-3", "p6-2")}
    assert result.says("Phases with no such detector: '5'")
    result = converted(EVENTS, site="7", detectors=table, functions=["presence"])
    assert result.by_movement() == {"p2-9": 1} and result.says("never came on: '10'")
    ways = {"p2": "NBT", "p6": "SBT", "p4-3": "EBT"}
    result = converted(EVENTS, site="7", detectors=table, movements=ways, leave_out=["p1"])
    assert result.by_movement() == {"south-straight": 1, "north-straight": 1, "west-straight": 1}
    assert len(converted(EVENTS, site="8").trips) == 1


@pytest.mark.parametrize(
    ("since", "until", "hours"),
    [
        ("07:00", "9 AM", [7, 8, 31, 32]),
        ("23:00", "0100", [0, 23, 24, 47]),
        ("2024-05-14", None, range(24, 48)),
        ("2024-05-13 22:00", "14/5/2024 01:00", [22, 23, 24]),
        (None, "2024-05-13T00:00Z", [0, 1]),
    ],
)
def test_from_and_to_are_on_the_files_clock(converted, since, until, hours):
    rows = (f"2024-05-{13 + n // 24}T{n % 24:02}:00+02:00,1\n" for n in range(48))
    result = converted("time,count\n" + "".join(rows), since=since, until=until)
    assert [(trip.desired_ms - MAY_13_MS) // 3_600_000 for trip in result.trips] == list(hours)


def test_the_end_of_summer_time_folds_no_hour_onto_another(converted):
    result = converted("time,count\n2024-11-03T01:00-04:00,1\n2024-11-03T01:00-05:00,1\n")
    assert [trip.desired_ms // 3_600_000 % 24 for trip in result.trips] == [1, 2]


@pytest.mark.parametrize(
    ("text", "choices", "words"),
    [
        ("Site,Time,NBT\nA,07:00,1\nB,07:00,1\n", {}, "2 sites.*\n  'A': 1 row\n  'B': 1 row"),
        ("Site,Time,NBT\nA,07:00,1\n", {"site": "C"}, "no site 'C'"),
        ("Site,Time,NBT\nA,07:00,1\n,07:15,1\n", {"site": "A"}, "line 3: the site is empty"),
        ("Cam,Time,NBT\nA,07:00,1\nB,07:00,1\n", {}, "line 3: .* same time .* as line 2"),
        ("Time,Count\n07:00,1\n07:15,1\n07:00,1\n", {}, "line 4: .* same time"),
        ("Time,Cars per lane\n07:00,12\n07:15,14\n", {}, "line 2: .*--column count=HEADING"),
        ("Time,Q\n07:00:00,\n07:15:00,14\n", {}, "as regular as those of counts"),
        ("Day,Time\n2024-05-13,07:00:01\n", {}, "--column date=HEADING"),
        ("Time,Volume,Heavy\n07:00,12,1\n07:15,14,2\n", {}, "adds up to 26, but the others to 3"),
        ("Time,Class,Count\n07:00,Car,1\n07:00,Total,1\n", {}, "line 3: 'Total' may count"),
        ("Time,NBL,NBT,NB\n07:00,1,1,2\n", {}, "'NB' has no turn"),
        ("Time,NBL,NEL\n07:00,1,1\n", {}, "'NEL' gives no approach and turn"),
        ("Time,Left,Thru,Left\n07:00,1,1,1\n", {}, "columns 2 and 4 both count 'Left'"),
        ("Time,From,To,Turn,Count\n07:00,N,S,left,1\n", {}, "north to the south is not left"),
        ("Time,NBT\n07:00,1\n", {}, "only one time.*--interval"),
        ("Time,NBT\n07:00,1\n17:00,1\n", {}, "more than an hour apart"),
        ("Time,NBT\n07:00,1\n07:15,1\n07:30,1\n07:35,1\n", {}, "not evenly spaced"),
        ("Time,NBT\n7,1\n8,1\n", {}, "may be hours, minutes or seconds"),
        ("Time,NBT\n12:30,1\n12:45,1\n1:00,1\n", {}, "Add AM and PM"),
        ("Time,NBT\n23:45,1\n00:00,1\n", {}, "Add a column of dates"),
        ("Time\n1715612406.6\n", {}, "--column seconds=HEADING"),
        ("Time\n745\n", {}, "no clear time of day"),
        ("Date,Time,NBT\n5/6/2024,07:00,1\n5/7/2024,07:00,1\n", {}, "line 2: .*--date-order"),
        ("Date,Time,NBT\n13/5/2024,07:00,1\n5/14/2024,07:00,1\n", {}, "line 3: .* day first"),
        ("Date,Time,NBT\n2024-05-13,07:00,1\n,07:15,1\n", {}, "line 3: .* unlike the first"),
        ("Time,Timestamp\n07:00:01,07:00:02\n", {}, "--column time=HEADING"),
        (WIDE.replace(",4,", ",4.5,"), {}, "line 3: '4.5' under 'NBL' is no count"),
        (WIDE.replace(",4,", ",-1,"), {}, "is no count"),
        (WIDE.replace(",", ";").replace(";4;", ";1.200;"), {}, "is no count"),
        (WIDE.replace(",4,", ",1e99,"), {}, "line 3: .* limit of 1,999,999"),
        (WIDE, {"interval_ms": 3_600_000}, "overlaps"),
        (WIDE, {"since": "07:05"}, "cuts the interval from 2024-05-13 07:00 to"),
        (WIDE, {"since": "09:00"}, "no vehicles between --from and --to"),
        (WIDE, {"since": "soon"}, "--from 'soon'"),
        (WIDE, {"site": "A"}, "no column names a site"),
        (WIDE, {"sheet": "A"}, "--sheet is for workbooks"),
        (WIDE, {"functions": ["Advance"]}, "needs --detectors"),
        (WIDE, {"detectors": SAMPLE}, "--detectors is for a controller's log"),
        (WIDE, {"movements": {"SBL": "NBL"}}, "--map names 'SBL'"),
        (WIDE, {"lengths_m": {"Bus": 9}}, "--length names 'Bus'"),
        (WIDE, {"leave_out": ["SBL"]}, "--leave-out names 'SBL'"),
        (WIDE, {"leave_out": ["NBL", "EBT"]}, "no vehicles"),
        (WIDE, {"columns": {"site": "Place"}}, "heads no columns"),
        (WIDE, {"layout": load_layout("four-arm:no-west")}, "'NBL' is south-left, which is not"),
        (EVENTS, {"site": "7"}, "5 detectors, and one vehicle may pass several"),
        (DETECTORS, {}, "goes with its log"),
        (b"PK\x03\x04 and no more", {}, "no xlsx workbook that can be read|extra `tables`"),
        (b"PAR1\x15 and no more", {}, "no Parquet file that can be read|extra `tables`"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_what_could_be_misread_is_refused_and_nothing_is_written(
    converted, tmp_path, text, choices, words
):
    with pytest.raises(InputError, match=words):
        converted(text, **choices)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize(
    ("part", "content", "megabytes", "words"),
    [
        ("xl/worksheets/sheet9.xml", b"<c/>", 5, "a row is larger than the limit of 4,194,304"),
        ("xl/worksheets/sheet9.xml", b"<row></row> ", 13, "more than the limit of 1,048,576 rows"),
        ("xl/theme/other.xml", b"<a/>", 5, "'xl/theme/other.xml' is larger than the limit"),
        ("xl/media/a.bin", b"\0", 257, "workbook is larger than the limit of 268,435,456"),
    ],
)
def test_a_small_workbook_that_unpacks_past_a_limit_is_refused(
    converted, part, content, megabytes, words
):
    data = io.BytesIO(workbook(Counts=csv.reader(WIDE.splitlines())))
    archive = zipfile.ZipFile(data, "a", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open(part, "w") as stream:
        for _ in range(megabytes):
            stream.write(content * ((1 << 20) // len(content)))
    with pytest.raises(InputError, match=words):
        converted(data.getvalue())


def test_too_many_rows_are_refused_before_any_is_read(converted, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_ROWS", 10)
    for content in ("time\n" + "bad\n" * 11, parquet(time=["bad"] * 11)):
        with pytest.raises(InputError, match=r"than the limit of 10$"):
            converted(content)


def test_the_command_prints_an_account_and_replaces_nothing_unasked(saved, tmp_path):
    source, out = saved(WIDE, "counts.csv"), saved("mine", "demand.csv")
    (tmp_path / "link.csv").symlink_to(source)
    for flags, words in (
        (["--out", out], "add --overwrite"),
        (["--out", "link.csv", "--overwrite"], "FILE and --out name the same file"),
        (["--out", out, "--layout-out", "no/layout.toml", "--overwrite"], "does not exist"),
        (["--out", out, "--map", "NBL", "--overwrite"], "--map takes NAME=VALUE"),
    ):
        assert words in rsu("demand", source, *flags, status=2, cwd=tmp_path).stderr
    assert (source.read_text(), out.read_text()) == (WIDE, "mine")
    flags = ["--out", out, "--overwrite", "--map", "EBT=SBT", "--interval", "5"]
    printed = rsu("demand", source, *flags).stdout
    assert "From 2024-05-13 07:00 to 2024-05-13 07:20: 12 vehicles" in printed
    assert ["north-straight", "5", "EBT"] in map(str.split, printed.splitlines())


def test_a_layout_that_cannot_be_written_leaves_the_older_demand(saved, tmp_path):
    out = saved("mine", "demand.csv")
    with pytest.raises(InputError, match="does not exist"):
        convert(saved(WIDE), out, tmp_path / "no" / "layout.toml", Choices())
    assert out.read_text() == "mine" and len(list(tmp_path.iterdir())) == 2


def test_the_command_that_a_refusal_gives_works(saved, tmp_path):
    saved(WIDE.replace("Time", "desired"), "counts.csv")
    refusal = rsu("simulate", "--demand", "counts.csv", status=2, cwd=tmp_path).stderr
    assert rsu_json(*refusal.partition(": rsu ")[2].split(), cwd=tmp_path)["vehicles"] == 12


@pytest.mark.parametrize(
    ("name", "choices", "totals"),
    [
        ("toronto.csv", {"site": "Adelaide / Bay", "until": "09:00"}, (2105, 7233)),
        ("dvrpc_166905.txt", {}, (8706, 0)),
        ("dvrpc_168193.txt", {}, (16_976, 0)),
        ("events.parquet", {"site": "452"}, (4788, 0)),
        ("events.parquet", {"site": "227"}, (11_359, 0)),
    ],
)
def test_real_files_give_their_totals(converted, name, choices, totals):
    if name.startswith("events"):
        need_module("pyarrow")
        choices = choices | {"detectors": outside_data("counts/detectors.csv")}
    result = converted(outside_data(f"counts/{name}"), **choices)
    walkers = sum(trip.movement.endswith("crossing") for trip in result.trips)
    assert (len(result.trips) - walkers, walkers) == totals
    if choices.get("site") == "227":
        recorded = read_demand(outside_data("arrivals/arterial.csv"))
        assert [(t.desired_ms - MAY_13_MS - 15 * 3_600_000, t.movement) for t in result.trips] == [
            (trip.desired_ms, trip.movement) for trip in recorded
        ]
