import dataclasses
import datetime
import itertools

import openpyxl
import pytest

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.network.graph import Link, Network, Site
from qkdjax.readers.logs.event_log import read_disturbances
from qkdjax.readers.logs.rate_log import read_rate_log

NETWORK = Network(
    "test",
    (Site("A", "centre"), *map(Site, "BCDE"), Site("T1", "trusted"), Site("T2", "trusted")),
    (
        Link("A", "B", 10),
        Link("B", "C", 10),
        Link("C", "B", 12),
        Link("C", "T1", 50),
        Link("T1", "T2", 70),
        Link("T2", "D", 60),
        Link("D", "E", 5, qkd=False),
    ),
)
SCRIPT = "kind,from,to,start_s,duration_s,loss_db\n"
HOUR, DAY = 3600, 86400


@pytest.fixture
def run(tmp_path):
    def run(reader, text, **options):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        events, notes = reader(tmp_path / "log.csv", NETWORK, **options)
        return [dataclasses.astuple(event) for event in events], " ".join(notes)

    return run


def test_script(run):
    rows = "cut,B,A,60,30,\nLoss step,a,b,0,100,2.5\noutage,A,B,-5,10\n"
    assert run(read_disturbances, SCRIPT + rows) == (
        [("cut", 0, 60, 30, 0), ("loss_step", 0, 0, 100, 2.5), ("outage", 0, -5, 10, 0)],
        "",
    )


@pytest.mark.parametrize(
    ("ends", "links", "note"),
    [
        ("B,C,", [1, 2], "all the parallel links"),
        ("C,B,2", [2], ""),
        ("D,C,", [4], "longest hop"),
        ("C,D,", [4], "longest hop"),
        ("T1,C,", [3], ""),
        ("D,E,", [], "no QKD devices"),
    ],
)
def test_which_links_are_struck(run, ends, links, note):
    events, notes = run(read_disturbances, f"kind,from,to,parallel,start_s,duration_s\ncut,{ends},0,1\n")
    assert [event[1] for event in events] == links and note in notes


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("start,end", "2024-02-01 13:00,2024-02-01T14:30:00", {}),
        ("start,duration (h)", "01/02/2024 13:00,1.5", {"date_order": "dmy"}),
        ("start,duration", "2/1/24 1:00 PM,1:30:00", {"date_order": "mdy"}),
        ("start,duration", "1.2.2024 13:00,1h 30min", {}),
        ("start,duration", "1 Feb 2024 13:00,PT90M", {}),
        ("start,duration", '"February 1, 2024 1:00 pm",1.5 hours', {}),
        ("Date,Start time,End time", "2024-02-01,13:00,14:30", {}),
        ("start,end", "2024-02-01T13:00+01:00,2024-02-01 13:30 UTC", {}),
        ("start (UTC),duration_min", "2024-02-01 12:00,90", {"origin": "2024-02-01 00:00 Europe/Zurich"}),
        ("start,end", "1706792400,1706797800", {}),
        ("start,end", "20240201130000,20240201143000", {}),
        ("start,end", "45323.541666667,45323.604166667", {"origin": "2024-02-01"}),
        ("start_h,end_h", "13,14.5", {}),
    ],
)
def test_ways_to_write_an_interval(run, header, cells, options):
    events, notes = run(read_disturbances, f"from,to,{header}\nA,B,{cells}\n", **options)
    assert events == [("outage", 0, 13 * HOUR, 1.5 * HOUR, 0)] and "every row is an outage" in notes


def test_one_date_settles_the_order_of_all(run):
    events, notes = run(read_disturbances, "from,to,start,end\nA,B,01/02/2024 06:00,13/02/2024 06:00\n")
    assert events[0][2:4] == (6 * HOUR, 12 * DAY) and "starts at 2024-02-01 00:00:00" in notes


def test_the_origin_brings_daylight_saving(run):
    log = "from,to,start,end\nA,B,2024-03-31 01:00,2024-03-31 04:00\n"
    assert run(read_disturbances, log, origin="2024-03-30 Europe/Zurich")[0][0][2:4] == (25 * HOUR, 2 * HOUR)
    with pytest.raises(InputError, match=r"row 2: .* clocks change"):
        run(read_disturbances, log.replace("01:00", "02:30"), origin="2024-03-30 Europe/Zurich")


def test_excel_dates_and_durations(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Type", "From", "To", "Start", "Duration"])
    book.active.append(
        ["Fibre cut", "A", "B", datetime.datetime(2024, 2, 1, 6), datetime.timedelta(hours=30)]
    )
    book.save(tmp_path / "log.xlsx")
    (event,), _ = read_disturbances(tmp_path / "log.xlsx", NETWORK, origin="2024-01-31")
    assert dataclasses.astuple(event) == ("cut", 0, 30 * HOUR, 30 * HOUR, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SCRIPT + "cutt,A,B,0,1\n", "row 2: unknown kind 'cutt'. Did you mean cut"),
        (SCRIPT + "cut,A,X,0,1\n", "row 2: the network has no site 'X'"),
        (SCRIPT + "cut,A,C,0,1\n", "row 2: no link joins A and C. A is linked to: B"),
        (SCRIPT + "cut,A,B,0,-1\n", "row 2: the event ends 1 s before it starts"),
        (SCRIPT + "cut,A,B,1e30,1\n", "row 2: the time is over a century"),
        (SCRIPT + "cut,A,B,,1\n", "row 2: start_s has no value"),
        (SCRIPT + "loss_step,A,B,0,1\n", "row 2: a loss_step needs the added loss"),
        ("from,to,start,duration\nA,B,0,5\n", "row 2: the duration '5' has no unit"),
        ("from,to,start,duration\nA,B,0,1:30\n", "may be h:mm or m:ss"),
        ("from,to,start,duration_s\nA,B,01/02/2024,5\n", "row 2: .* Set disturbances.date_order"),
        ("from,to,start,duration_s\nA,B,2024-02-30,5\n", "does not exist"),
        ("from,to,start,duration_s\nA,B,2024-02-01 14.30,5\n", "is not a date"),
        ("from,to,start,duration_s\nA,B,2024-02-01 10:00 IST,5\n", "ambiguous time zone, IST"),
        ("from,to,start,duration_s\nA,B,45323.5,5\n", "may be seconds or an Excel date"),
        ("from,to,start,end\nA,B,2024-02-01T10:00Z,2024-02-01T11:00\n", "has no zone, but others have"),
        ("from,to,start_s\nA,B,0\n", "no column duration_s"),
    ],
)
def test_bad_events(run, text, message):
    with pytest.raises(InputError, match=message):
        run(read_disturbances, text)


GAPPY = "time_s,rate (kbit/s)\n20,0\n0,1\n10,1\n10,3\n30,4\n40,4\n45,\n1000,5\n"
HELD = [(0, 10, 1000), (10, 10, 2000), (20, 10, 0), (30, 20, 4000)]


@pytest.mark.parametrize(
    ("options", "expected", "note"),
    [
        ({}, [*HELD, (50, 950, 0), (1000, 10, 5000)], "gaps over 50 s (1, 950 s in all) have no key"),
        ({"gaps": "model"}, [*HELD, (1000, 10, 5000)], "have the curve's rate"),
        ({"max_gap_s": 960}, [*HELD[:3], (30, 970, 4000), (1000, 10, 5000)], "covers 0 s to 1010 s"),
    ],
)
def test_rate_log_with_gaps_zeros_and_repeats(run, options, expected, note):
    events, notes = run(read_rate_log, GAPPY, link=("B", "A"), **options)
    assert events == [("rate", 0, *piece) for piece in expected]
    assert all(phrase in notes for phrase in (note, "sorted", "averaged", "left out"))


def test_rate_log_of_several_links(run):
    log = "Date;Time;From;To;SKR (Mbit/s)\n" + "".join(
        f"14.03.2024;10:0{minute};{ends};0,5\n" for minute in (0, 1) for ends in ("B;C", "D;C")
    )
    shared = [("rate", link, 0, 120, 2.5e5) for link in (1, 2)]
    assert run(read_rate_log, log)[0] == shared + [("rate", link, 0, 120, 5e5) for link in (3, 4, 5)]
    assert run(read_rate_log, log, link=("C", "B"))[0] == shared


def test_rates_never_overlap(run):
    log = "time_s,rate_bps\n" + "".join(f"{i * i * 0.013 - 7},{i}\n" for i in range(200))
    events, _ = run(read_rate_log, log, link=("A", "B"))
    assert len(events) == 200 and all(a[2] + a[3] == b[2] for a, b in itertools.pairwise(events))


@pytest.mark.parametrize(
    ("text", "link", "message"),
    [
        (GAPPY, (), "rate_log_link: name the link's two sites"),
        (GAPPY, ("A", "D"), "rate_log_link: no link joins A and D"),
        (GAPPY, ("D", "E"), "no QKD devices"),
        ("time_s,rate_bps\n0,1\n", ("A", "B"), "two times or more"),
        ("time_s,rate_bps\n0,1\n1,-1\n", ("A", "B"), "row 3: the rate is -1 bit/s"),
        ("from,to,time_s,rate_bps\nC,D,0,1\nC,T1,0,1\n", (), "row 3: other rows log a part"),
    ],
)
def test_bad_rate_logs(run, text, link, message):
    with pytest.raises(InputError, match=message):
        run(read_rate_log, text, link=link)


def test_the_limit_counts_events_on_every_link(run, monkeypatch):
    monkeypatch.setattr(limits, "REPLAYED_EVENTS", 1)
    with pytest.raises(InputError, match="limit of 1 events"):
        run(read_disturbances, SCRIPT + "cut,B,C,0,1\n")
    with pytest.raises(InputError, match="limit of 1 events"):
        run(read_rate_log, GAPPY, link=("A", "B"))
