"""What cannot be read in just one way is refused, with its line and its cause."""

import gzip
import re

import pytest

from rsu.files import table
from rsu.layout import FOUR_WAY, Layout, Movement, Zone
from tests.support import rsu
from vehicle_agents.demand import read_demand

ZONED = Layout({"a": Movement(), "b": Movement()}, zones=(Zone("a", "b", (0, 1), (0, 1)),))

REFUSALS = [
    ("Counts\n\ntime,movement\n1,a\n", 3, "no column `desired` in 'time,movement'"),
    ("desired\n\n", 1, "no rows"),
    ("desired,Desired (ms)\n1,1000\n", 1, "both give `desired`"),
    ("desired,earlist\n2,1\n", 1, "'earlist' is close to `earliest`"),
    ("desired,earliest (h)\n2,1\n", 1, "give it in seconds"),
    ("desired_ms,earliest\n2000,1\n", 1, "`earliest` states no unit"),
    ("desired_s\nms\n1\n", 2, "not a unit for the column 'desired_s'"),
    ("1,a\n2,a\ndesired,movement\n3,a\n", 2, "above the header"),
    ("desired,earliest\n2,1\nearliest,desired\n3,4\n", 3, "not a number"),
    ("desired,movement\n1,a\n2,a\ndesired,vehicle\n3,b\n", 4, "a second table"),
    ("desired,movement\n6,6,a\n", 2, "3 cells, but the header names 2"),
    ("desired,movement,\n6,6,a\n", 2, "3 cells, but the header names 2"),
    ("desired,movement\n6.6;a\n", 2, "one separator"),
    ("vehicle desired earliest\n1 2\n", 2, "2 cells, but the header names 3"),
    ('desired,notes\n1,"big\n2,x\n', 2, "never closed"),
    ('desired,notes\n1,"big\n2,x\n3,"y"\n', 2, "out of place"),
    ('desired,notes\n1,wet\n2,"\n3,"\n4,dry\n', 3, "takes in the rows below"),
    ('desired,notes\n1,"' + "x\n" * 200 + '"\n', 2, "within 100 lines"),
    ("desired,movement\n\n,a\n", 3, "`desired` is empty"),
    ("desired,movement\n-,a\n2,b\n", 2, "not a number"),
    *(
        (f"desired;movement\n1;a\n{cell};a\n", 3, f"{cell!r} is not a number")
        for cell in ("NaN", "inf", "#N/A", "#####", "1_0", "0x1f", "5 ms", "1.2.3", "1 2", "1e9999")
    ),
    ("desired\n10²\n", 2, "not a number"),
    ("desired;movement\n1.234;a\n", 2, "may mean 1.234 or 1234"),
    ("desired\tmovement\n950\ta\n1.234\ta\n", 3, "may mean 1.234 or 1234"),
    ('desired,movement\n"1,234",a\n', 2, "may mean 1.234 or 1234"),
    ("desired_ms;movement\n1,234;a\n", 2, "may mean"),
    ("desired;movement\n1.5;a\n2,5;a\n1,234;a\n", 4, "may mean"),
    ("desired\n1715612406600\n", 2, "name the column desired_ms"),
    ("desired\n45425.6250694444\n45425.6257986111\n", 2, "count of days"),
    ("desired\n0.6250694444\n0.6257986111\n", 2, "count of days"),
    ("desired\n05/06/2024 10:00\n", 2, "Add --date-order day-first or"),
    ("desired\n13/05/2024 10:00\n05/14/2024 10:00\n", 3, "line 2 has the day first"),
    ("desired\n24-05-13 10:00\n", 2, "year or the day first"),
    ("desired\n2024-02-30 10:00\n", 2, "not in the calendar"),
    ("desired\n2024-05-13\n", 2, "no time of day"),
    ("desired\nMay 13 10:00:00\n", 2, "lacks a whole date"),
    ("desired\n2024-05-13 10:61\n", 2, "not a time"),
    ("desired\n2024-05-13 25:00\n", 2, "not a time"),
    ("desired\n2024-05-13 10:00 CST\n", 2, "no clear time zone"),
    ("desired\n2024-05-13 10:00Z\n2024-05-13 10:01\n", 3, "no time zone, unlike"),
    ("desired\n2024-05-13 10:00\n10:01:00\n", 3, "no date, unlike"),
    ("desired\n2024-05-13 10:00\n5\n", 3, "is no timestamp"),
    ("desired,earliest\n5,2024-05-13 10:00\n", 2, "is a timestamp"),
    ("date,desired\n2024-05-13,10:00:00\n,10:01:00\n", 3, "no date, unlike"),
    ("desired\n15:00\n", 2, "minutes and seconds"),
    ("desired\n00:06.6\n", 2, "lacks its hours"),
    ("desired\n23:59:58\n00:00:03\n", 3, "the day after"),
    ("desired,earliest\n5,6\n", 2, "later than `desired`"),
    ("desired,length_m\n5,0\n", 2, "more than 0"),
    ("desired,speed_mps\n5,120\n", 2, "at most 100"),
    ("desired,vehicle\n1,a\n2,a/b\n", 3, "cannot stand in a topic"),
    ("vehicle,desired\n#12,1\n", 2, "cannot stand in a topic"),
    (f"desired,vehicle\n1,{'é' * 65}\n", 2, "longer than 128 bytes"),
    ("desired,movement\n1,\x1b[2Ja\n", 2, "control character"),
    ("desired,movement\n1,a\n2,Süd\n".encode("cp1252"), 3, "CSV UTF-8"),
    *(
        (f"desired,{heading}\n10,1\n20,{cell}\n", 1, "convert it: rsu demand ")
        for heading, cell in (
            ("Count", 7),
            ("volume", 0),
            ("SBL", 2),
            ("Channel 1", 9),
            ("cars", 3),
        )
    ),
    ("desired,EventCode,EventParam\n1,82,4\n", 1, "log of events"),
    ("Time,NBL\n0700,4\n", 1, "To convert counts or events: rsu demand "),
    ("desired\n0930\n1015\n", 2, "as in 09:30:00"),
    ("date,desired\n2024-05-13,930\n2024-05-13,1015\n", 2, "as in 09:30:00"),
    ("date,desired\n2024-05-13,1.5\n2024-05-13,99\n2024-05-14,7\n", 4, "would be dropped"),
    ("vehicle,desired\na,1\nb,2\nTotal,7\n", 4, "not the column's sum"),
    ("desired,intersection\n1,a\n2,b\n", 3, "several intersections"),
    ("desired\n1\n" + "1" * 32_769, 3, "limit of 32,768 characters"),
    ("desired" + ",x" * 1000 + "\n1\n", 1, "limit of 1,000"),
]


@pytest.mark.parametrize(("content", "line", "cause"), REFUSALS, ids=range(len(REFUSALS)))
def test_refusal_has_the_line_and_the_cause(refusal, content, line, cause):
    message = refusal(read_demand, content)
    assert message.startswith(f"line {line}: ")
    assert cause in message
    assert message.isprintable()


@pytest.mark.parametrize(
    ("layout", "content", "expected"),
    [
        (FOUR_WAY, "desired\n1\n", "line 1: there is no column `movement`"),
        (FOUR_WAY, "desired,movement\n1,north-left\n2,\n", "line 3: `movement` is empty"),
        (FOUR_WAY, "desired,movement\n1,nort-left\n", "Did you mean 'north-left'?"),
        (ZONED, "desired,movement,speed_kmh\n1,a,50\n", "give it in metres a second"),
        (ZONED, "desired,movement,length\n1,a,5\n", "close to `length_m`"),
        (ZONED, "desired,movement,speed_mps\n1,a,0.5\n", "at least 1"),
    ],
)
def test_rows_must_fit_the_layout(refusal, layout, content, expected):
    assert expected in refusal(read_demand, content, layout=layout)


@pytest.mark.parametrize(
    ("name", "known", "meant"),
    [
        ("westbound-right", FOUR_WAY.movements, "east-right"),
        ("SBT", FOUR_WAY.movements, "north-straight"),
        ("east thru", FOUR_WAY.movements, "east-straight"),
        ("north-left", ["NBL", "SBL"], "SBL"),
        ("north-uturn", FOUR_WAY.movements, None),
        ("sorth-left", FOUR_WAY.movements, None),
        ("west-left", ["east-left", "north-left"], None),
        ("north", ["north-left", "east-left"], None),
        ("NBL", ["SBL", "EBT"], None),
        ("phase2", ["phase4", "side"], None),
        ("lane-a", ["lane-b", "side"], None),
    ],
)
def test_a_movement_is_suggested_only_if_no_other_can_be_meant(refusal, name, known, meant):
    layout = Layout({movement: Movement() for movement in known})
    message = refusal(read_demand, f"desired,movement\n1,{name}\n", layout=layout)
    assert re.findall("Did you mean '(.*?)'", message) == ([meant] if meant else [])


@pytest.mark.parametrize("date", ["13/05/2024", "05.06.2024"])
def test_a_stated_order_must_fit_the_dates(refusal, date):
    message = refusal(read_demand, f"desired\n{date} 10:00\n", date_order="month first")
    assert "does not have the month first" in message


def test_a_strategy_is_a_name_and_never_code(saved, refusal, tmp_path):
    code = saved(f"open({str(tmp_path / 'ran')!r}, 'w')\n", "mine.py")
    message = refusal(read_demand, f"desired,strategy\n1,{code}:X\n")
    assert message.startswith("line 2: `strategy`")
    assert not (tmp_path / "ran").exists()
    assert "cannot load" in refusal(read_demand, "desired,strategy\n1,os:system\n")
    assert "Did you mean 'bold'" in refusal(
        read_demand, "desired,strategy\n1,bld", strategies=["bold"]
    )
    assert read_demand(saved("desired,strategy\n1,Bold"), strategies=["bold"])[0].strategy == "bold"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"PK\x03\x04\x14\0", "Save the sheet as CSV"),
        (gzip.compress(b"desired\n1\n"), "gzip"),
        ("desired\n" + "\n" * table.MAX_LINES, "limit of 2,000,000"),
    ],
    ids=["empty", "workbook", "gzip", "long"],
)
def test_a_file_that_is_no_table_is_named_for_what_it_is(refusal, content, cause):
    assert cause in refusal(read_demand, content)


def test_the_command_exits_2_with_the_refusal(saved):
    done = rsu("simulate", "--demand", saved("desired\n1\nsoon\n"), status=2)
    assert "line 3: `desired` 'soon' is not a number" in done.stderr
