"""However a table is saved, it gives the same trips."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsu.cli.outcomes import slots_file
from rsu.files import load_layout
from rsu.layout import FOUR_WAY, SINGLE, Layout, Movement
from rsu.trips import Outcome, Trip
from tests.support import ROOT, outside_data
from vehicle_agents.demand import read_demand

HEADER = "vehicle,earliest,desired,movement,strategy,length_m"
ROWS = [
    "Müller 1,5.5,6.6,north-left,honest,4.5",
    "car,,10,east-right,,",
    "bus,1200.25,1234.125,south-straight,best-responder,12",
]
BODY = "\n".join(ROWS) + "\n"
CLEAN = f"{HEADER}\n{BODY}"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
TRIPS = [
    Trip("Müller 1", 5500, 6600, "north-left", "honest", 4.5),
    Trip("car", 10_000, 10_000, "east-right"),
    Trip("bus", 1_200_250, 1_234_125, "south-straight", "best-responder", 12.0),
]


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "utf-16-le")},
    "utf-16-be with its mark": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "declared code page": f"# encoding: cp1252\n{CLEAN}".encode("cp1252"),
    "declared, then saved as utf-8": f"# encoding: cp1252\n{CLEAN}",
    "code page in the title alone": "Verkehrszählung\n".encode("cp1252") + CLEAN.encode(),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n \n")},
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    **{repr(mark): CLEAN.replace(",", mark) for mark in (";", "\t", "|", ", ", " ; ")},
    "decimal commas": GERMAN,
    "unicode text with decimal commas": GERMAN.replace(";", "\t").encode("utf-16"),
    "thousands points": GERMAN.replace("1200", "1.200").replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1200", "1\u202f200").replace("1234", "1\xa0234"),
    "thousands apostrophes": CLEAN.replace("1200", "1’200").replace("1234", "1'234"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "quoted decimal commas": each_line(
        lambda line: ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(","))
    ),
    "spaces round quotes": each_line(lambda line: " , ".join(f'"{c}"' for c in line.split(","))),
    "exponents": CLEAN.replace("1200.25", "1.20025E+03").replace("6.6", "66e-1"),
    "float noise": CLEAN.replace("6.6", "6.6000000000000005").replace("5.5", "5.49999999999"),
    "full-width digits": CLEAN.replace("6.6", "\uff16\uff0e\uff16"),
    "units in cells": CLEAN.replace("6.6", "6.6 s").replace("4.5", "4.5m"),
    "missing values": CLEAN.replace("car,,10,east-right,,", "car,NA,10,east-right,NA,NaN"),
    "header in capitals": f"{HEADER.upper()}\n{BODY}",
    "header in words": "Vehicle ID, Earliest (s),Desired time [s] ,Movement,Strategy,Length M\n"
    + BODY,
    "header as a comment": f"# {CLEAN}",
    "names in another case": CLEAN.replace("north-left", "North Left").replace("hon", "Hon"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "no-break space": CLEAN.replace("r 1", "r\xa01"),
    "title": f"Desired times, 13 May 2024\n\n{CLEAN}",
    "title that is the column's name": f"Desired\n{CLEAN}",
    "title with a stray quote": f'"Main St\n{CLEAN}',
    "comments": f"# desired, in s\n# made 2024\n{HEADER}\n# desired, 1\n{BODY}# the end\n",
    "separator line": f"sep=;\n{GERMAN}",
    "group names": f"Who,When,,,,\n{CLEAN}",
    "units row": f"{HEADER}\n,s,[s],,,m\n{BODY}",
    "units row for one column": f"{HEADER}\n,,,,,m\n{BODY}",
    "units row of dashes": f"{HEADER}\n,,,,,-\n{BODY}",
    "total row": f"{CLEAN}Total,1205.75,1250.725,,,16.5\n",
    "total row with no time": f"{CLEAN}Total,,,3,,\n",
    "trailing separators": each_line(lambda line: line + ",,"),
    "trailing separators in rows alone": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "trailing separators left out": each_line(lambda line: line.rstrip(",")),
    "rows of separators": f",,,,,\n{CLEAN},,,,,\n,,\n",
    "unsorted": "\n".join([HEADER, *reversed(ROWS)]),
    "columns reversed": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "index column": "\n".join([f",{HEADER}", *(f"{n},{row}" for n, row in enumerate(ROWS))]),
    "notes over two lines": f"{HEADER},notes\n" + BODY.replace("\n", ',"a, ""b""\n# c"\n'),
    "two files joined": f"\ufeff{HEADER}\n{ROWS[0]}\n\ufeff{HEADER}\n{ROWS[1]}\n{ROWS[2]}\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "markdown": "".join(
        f"| {line.replace(',', ' | ')} |\n" for line in [HEADER, ",".join(["---"] * 6), *ROWS]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_trips(saved, form):
    assert read_demand(saved(FORMS[form]), layout=FOUR_WAY) == TRIPS


@pytest.mark.parametrize(
    ("text", "desired_ms"),
    [
        ("desired\n6,6\n9,4\n", [6600, 9400]),
        ("desired\n6.6,\n9.4,\n", [6600, 9400]),
        ("desired\n-1.5\n0\n.5\n+2.\n", [-1500, 0, 500, 2000]),
        ("desired\n1.0005\n1.0014\n8.2\n", [1001, 1001, 8200]),
        ("desired\n1715612406.601\n", [1_715_612_406_601]),
        ("desired,movement\n1.234,a\n9,b\n", [1234, 9000]),
        ("desired\n1.234\n9\n", [1234, 9000]),
        ("desired\tmovement\n1.234\ta\n2.500\tb\n", [1234, 2500]),
        ("desired;movement\n1,234;a\n2,500;b\n", [1234, 2500]),
        ("desired;movement\n1.234;a\n2.5;b\n", [1234, 2500]),
        ("desired;movement\n1.234;a\n2,5;b\n", [2500, 1_234_000]),
        ("# earliest desired\n1.0e+00  2.5e+00\n 3 4\n", [2500, 4000]),
        ("Desired (ms)\n6600\n", [6600]),
        ("desired\nms\n6600\n", [6600]),
        ("desired_min\n1.5\n", [90_000]),
        ("desired_s\n45425.6250694444\n", [45_425_625]),
        ("desired\n15:00:06.6\n3:00:07 PM\n25:00:00\n", [54_006_600, 54_007_000, 90_000_000]),
        ("Date,desired\n1970-01-02,0:01\n1970-01-01,1:00:00 PM\n", [46_800_000, 86_460_000]),
        ("date,desired\nMonday,5\n", [5000]),
        ("date,desired_s\n2024-05-13,0745\n", [745_000]),
        ("date,desired\n2024-05-13,1.5\n2024-05-14,70\n", [1500, 70_000]),
        ("desired,count,bus,event_id\n745,1,0,7\n800,1,1,8\n", [745_000, 800_000]),
        ("desired\n12:00:01 AM\n12:00 pm\n", [1000, 43_200_000]),
    ],
)
def test_times_keep_the_files_own_axis(saved, text, desired_ms):
    assert [trip.desired_ms for trip in read_demand(saved(text))] == desired_ms


@pytest.mark.parametrize(
    "text",
    [
        "2024-05-13T15:00:06Z",
        "2024-05-13 15:00:06",
        "2024-05-13t15:00:06.000000000z",
        "2024-05-13 17:00:06,000+02:00",
        "2024-05-13T10:30:06-0430",
        "2024-05-13 17:00:06+02",
        "2024-05-13 17:00:06 +0200 CEST",
        "2024-05-13T17:00:06+02:00[Europe/Berlin]",
        "2024-05-13 15:00:06 UTC",
        "20240513T150006Z",
        "2024/05/13 15:00:06",
        "2024年5月13日 15:00:06",
        "13.05.2024 15:00:06",
        "13.5.24, 15:00:06",
        "13/05/2024 15:00:06",
        "13-05-2024 15:00:06",
        "5/13/24 3:00:06\u202fPM",
        "13-May-24 15:00:06",
        "May 13th, 2024 at 3:00:06 p.m.",
        "15:00:06 13 May 2024",
        "Mon, 13 May 2024 15:00:06 GMT",
        "Mon May 13 15:00:06 UTC 2024",
        "Mon May 13 2024 17:00:06 GMT+0200 (Central European Summer Time)",
        "13/May/2024:15:00:06 +0000",
    ],
)
def test_timestamp_spellings_give_one_instant(saved, text):
    (trip,) = read_demand(saved(f'desired,movement\n"{text}",a\n'))
    assert trip.desired_ms == datetime(2024, 5, 13, 15, 0, 6, tzinfo=UTC).timestamp() * 1000


@pytest.mark.parametrize(("other", "month"), [("13/05/2024", 6), ("05/13/2024", 5)])
def test_one_date_shows_the_order_of_day_and_month_for_all(saved, other, month):
    trips = read_demand(saved(f"vehicle,desired\na,05/06/2024 10:00\nb,{other} 10:00\n"))
    desired_ms = {trip.vehicle: trip.desired_ms for trip in trips}["a"]
    assert datetime.fromtimestamp(desired_ms // 1000, UTC).month == month


@given(
    st.integers(0, 4 * 10**12),
    st.integers(-12 * 60, 14 * 60),
    st.sampled_from(
        [
            "%Y-%m-%dT%H:%M:%S.%f%z",
            "%d.%m.%Y %H:%M:%S,%f %z",
            "%a, %d %b %Y %H:%M:%S.%f %z",
            "%A, %B %d, %Y %I:%M:%S.%f %p %z",
        ]
    ),
)
def test_timestamps_agree_with_the_standard_library(tmp_path, time_ms, ahead, pattern):
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=time_ms)
    text = moment.astimezone(timezone(timedelta(minutes=ahead))).strftime(pattern)
    (tmp_path / "d").write_text(f"desired\n{text}\n")
    assert read_demand(tmp_path / "d")[0].desired_ms == time_ms


@given(
    st.lists(
        st.tuples(
            st.from_regex(r"[a-c][a-c;,|\" ]{0,5}[é]", fullmatch=True), st.integers(0, 10**9)
        ),
        min_size=1,
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
)
def test_whatever_the_csv_module_writes_is_read(tmp_path, rows, separator, mark, encoding, quoting):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerow(["vehicle", "desired"])
    writer.writerows((name, f"{ms // 1000}{mark}{ms % 1000:03}0") for name, ms in rows)
    (tmp_path / "d").write_bytes(text.getvalue().encode(encoding))
    trips = read_demand(tmp_path / "d")
    assert sorted((trip.vehicle, trip.desired_ms) for trip in trips) == sorted(rows)


def test_made_up_names_are_free_and_do_not_depend_on_the_order_of_rows(saved):
    rows = ["5,a,", "5,b,", "5,b,", "1,a,v2", "7,a,", "8,a,bus", "9,b,bus"]
    results = set()
    for seed in range(10):
        random.Random(seed).shuffle(rows)
        trips = read_demand(saved("\n".join(["desired,movement,vehicle", *rows])))
        results.add(tuple((trip.vehicle, trip.movement) for trip in trips))
    names = ["v2", "v1", "v3", "v4", "v5", "bus", "bus"]
    assert results == {tuple(zip(names, "aabbaab", strict=True))}


def test_a_slots_file_is_a_demand_file(tmp_path):
    trips = [
        Trip("=1", 1_715_612_400_001, 1_715_612_406_601, "-left", "honest"),
        Trip('a "b", c', 1_715_612_500_000, 1_715_612_500_000, None, "blind"),
    ]
    with slots_file(tmp_path / "slots.csv") as write:
        for trip in trips:
            write(Outcome(trip, trip.strategy, 0, 0, start_ms=1, end_ms=2, intersection="x"))
    assert read_demand(tmp_path / "slots.csv") == trips


def test_the_strategy_that_a_replay_calls_unknown_is_left_open(saved):
    assert read_demand(saved("desired,strategy\n1,unknown\n"), strategies=[])[0].strategy is None


def test_a_layout_settles_the_code_page_of_its_movements(saved):
    layout = Layout({"Süd": Movement(), "север": Movement()})
    for name, page in (("Süd", "cp1252"), ("Süd", "mac-roman"), ("север", "cp1251")):
        (trip,) = read_demand(saved(f"desired;movement\n1;{name}\n".encode(page)), layout=layout)
        assert trip.movement == name


def test_a_layout_of_one_movement_takes_any(saved):
    trips = read_demand(saved("desired,movement,speed\n1,p2,fast\n2,,\n"), layout=SINGLE)
    assert [trip.movement for trip in trips] == ["p2", None]


def test_movements_that_the_layout_ignores_are_noted(saved):
    for label, layout, advice in (
        ("west-left", SINGLE, ["--layout four-way."]),
        ("p2", SINGLE, ["--layout FILE."]),
        ("through", SINGLE, []),
        ("west-left", FOUR_WAY, []),
    ):
        notes = []
        read_demand(saved(f"desired,movement\n1,{label}\n"), layout=layout, on_note=notes.append)
        assert [note.rpartition(" add ")[2] for note in notes] == advice


@pytest.mark.parametrize("page", ["cp1252", "mac-roman"])
def test_names_in_a_code_page_are_read_and_the_page_is_noted(saved, page):
    notes = []
    path = saved("vehicle;desired\nFrançoise;1,5\nJürgen;2\n".encode(page))
    trips = read_demand(path, on_note=notes.append)
    assert [trip[:2] for trip in trips] == [("Françoise", 1500), ("Jürgen", 2000)]
    assert f"code page {page}" in notes[0]


@pytest.mark.parametrize(("order", "day"), [("day first", 31), ("month first", 1)])
def test_the_order_of_day_and_month_can_be_stated(saved, order, day):
    (trip,) = read_demand(saved("date,desired\n1/2/1970,0:00\n"), date_order=order)
    assert trip.desired_ms == day * 86_400_000


def test_real_detector_data_is_read_in_full():
    path = outside_data("arrivals/arterial.csv")
    trips = read_demand(path, layout=load_layout(str(ROOT / "examples" / "arterial.toml")))
    rows = csv.DictReader(path.read_text().splitlines())
    expected = sorted((round(float(row["desired"]) * 1000), row["movement"]) for row in rows)
    assert [(trip.desired_ms, trip.movement) for trip in trips] == expected
    assert len({trip.vehicle for trip in trips}) == len(trips) == 11_359


def test_those_who_cannot_report_keep_their_kind(saved):
    path = saved("desired,strategy\n1,Unconnected\n2,pedestrian\n")
    trips = read_demand(path, strategies=[])
    assert [trip.strategy for trip in trips] == ["unconnected", "pedestrian"]
