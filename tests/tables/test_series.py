"""Times, censored values and replicates, as fits and a model's inputs read them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import stoichjax as sj
from stoichjax.tables.series import read_series
from stoichjax.tables.table import open_table
from stoichjax.tables.times import unit_name

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("content", "time"),
    [
        ("t,x\n0,1\n1.5,2\n25,3\n", "t"),
        ("t,x\n25,3\n9,\n1.5,2\n0,1\n0,1\n", "t"),
        ("# t x\n0 1\n1.5 2\n25 3\n", "t"),
        ("t,x\n0:00:00,1\n1:30:00,2\n25:00:00,3\n", "t"),
        ('t,x\n0:00,1\n01:30,2\n"1 day, 1:00:00",3\n', "t"),
        ("t,x\n2024-05-13 23:00,1\n2024-05-14T00:30:00,2\n2024-05-14 24:00,3\n", "t"),
        ("t,x\n2024-03-31T01:00+01:00,1\n2024-03-31T03:30+02:00,2\n2024-04-01T01:00Z,3\n", "t"),
        ("date,time,x\n5/13/24,11:00 AM,1\n5/13/24,12:30 PM,2\n5/14/24,12:00 pm,3\n", "date+time"),
        ("Time;Date;x\n08:00;20240501;1\n09:30;20240501;2\n09:00;20240502;3\n", "time,date"),
        ("date time x\n1.5.2024 8:00 1\n1.5.2024 9:30 2\n2.5.2024 9:00 3\n", "date + time"),
    ],
)
def test_every_way_to_write_times_gives_the_same_hours(file, content, time):
    found = read_series(file(content), time, "x", "hrs")
    assert (found.times.tolist(), found.values.tolist()) == ([0, 1.5, 25], [1, 2, 3])


def test_dates_clocks_and_durations_in_a_workbook_and_a_frame(tmp_path):
    book, day = openpyxl.Workbook(), datetime.date(2024, 5, 1)
    book.active.append(["date", "clock", "elapsed", "x"])
    book.active.append([day, datetime.time(8), datetime.timedelta(0), 1])
    book.active.append([day.replace(day=2), datetime.time(9, 30), datetime.timedelta(hours=25.5), 2])
    book.save(path := tmp_path / "book.xlsx")
    frame = pd.DataFrame({"elapsed": pd.to_timedelta([0, 25.5], "h"), "x": [1, 2]})
    for source, time in ((path, "date+clock"), (path, "elapsed"), (frame, "elapsed")):
        assert read_series(source, time, "x", "h").times.tolist() == [0, 25.5]


def test_years_of_hourly_readings_keep_their_times(tmp_path):
    moments = pd.date_range("1999-01-01", periods=20_000, freq="h")
    values = np.random.default_rng(0).normal(10, 5, len(moments)).round(3)
    pd.DataFrame({"t": moments.strftime("%d/%m/%y %H:%M"), "x": values}).to_csv(tmp_path / "t.csv", index=False)
    found = read_series(tmp_path / "t.csv", "t", "x", "", origin="1998-12-31")
    np.testing.assert_allclose(found.times, 1 + np.arange(len(moments)) / 24, rtol=1e-15)
    np.testing.assert_array_equal(found.values, values)


@pytest.mark.parametrize(
    ("content", "unit", "message"),
    [
        ("t,x\n0,1\n1,2\n1,3\n", "d", "row 4, column 't': row 3 has the same time"),
        ("t,x\n0,1\n,2\n3,4\n", "d", "row 3, column 't': the time is missing"),
        ("t,x\n0,\n1,\n", "d", "no value"),
        ("t,x\n2024-05-01,1\n2024-05-02,2\n", "generation", "time_unit 'generation'"),
        ("t,x\n0:00,1\n1:00,2\n1.5,3\n", "h", "row 4, column 't': '1.5' is not a time"),
        ("t,x\n2024-05-01 08:61,1\n", "h", "row 2, column 't': '08:61' is not a time of day"),
    ],
)
def test_a_series_that_cannot_be_used_is_refused(file, content, unit, message):
    with pytest.raises(sj.InputError, match=message):
        read_series(file(content), "t", "x", unit)


@pytest.mark.parametrize(
    ("content", "time", "message"),
    [
        ("time (h),x\n0,1\n1,2\n", "time", "in hours, but the model's time is in days"),
        ("date,time,x\n2024-05-01,08:00,1\n2024-05-02,09:00,2\n", "date", "name 'date\\+time'"),
        ("date,time,x\n2024-05-01,08:00,1\n2024-05-02,09:00,2\n", "time", "name 'date\\+time'"),
        ("date,x\n45425.25,1\n45425.5,2\n", "date", "spreadsheet's numbers for dates"),
        ("time,x\n22:00,1\n23:00,2\n00:00,3\n", "time", "pass midnight"),
    ],
)
def test_times_that_are_likely_misread_get_a_warning(file, content, time, message):
    with pytest.warns(sj.StoichWarning, match=message):
        read_series(file(content), time, "x", "day")


def test_times_alone_are_sorted_and_distinct(file):
    found = read_series(file("date\n2024-05-08\n2024-05-01\nNA\n2024-05-08\n"), "date", None, "weeks")
    assert found.times.tolist() == [0, 1]


def test_spellings_of_units():
    spellings = {"hrs": "hour", "H": "hour", "Days": "day", "": "day", "s": "second", "mins.": "minute", "a": "year"}
    assert {text: unit_name(text) for text in spellings} == spellings


def test_rows_that_are_not_in_use_still_settle_how_a_column_is_read(file):
    table = open_table(file("date;x\n13/04/2024;0,5\n01/05/2024;1,250\nlost;3\n"), (), {})
    assert table.times(0, np.array([1]))[0] == np.datetime64("2024-05-01")
    assert table.numbers(1, np.array([1]))[0] == 1.25
    assert table.earliest(0) == np.datetime64("2024-04-13")


def test_columns_without_names_are_found_by_number(file):
    table = open_table(file("0 2.5\n1 6.5\n"), (), {})
    assert [table.find(name) for name in ("1", "V2", "column 2")] == [0, 1, 1]


def test_values_censored_on_either_side(file):
    table = open_table(file('day,x\n0,<0.5\n1,"< 0,5"\n2,≤.5\n3,0.61\n4,>95\n5,>=95\n6,<LOD\n'), (), {})
    values, sides = table.censored(1, np.arange(7), limit=0.1)
    assert (values.tolist(), sides.tolist()) == ([0.5, 0.5, 0.5, 0.61, 95, 95, 0.1], [-1, -1, -1, 0, 1, 1, -1])
    with pytest.raises(sj.InputError, match="row 8.*--limit"):
        table.censored(1, np.arange(7))


@pytest.mark.parametrize("name", ["rep1,rep2,rep3", "rep1:rep3", "Rep*"])
def test_replicates_side_by_side_are_stacked(file, name):
    table = open_table(file("day,rep1,rep2,rep3,y\n0,1,2,3,7\n5,4,5,oops,8\n"), (name,), {}).stacked([name, "y"])
    rows = np.arange(5)
    found = [table.numbers(table.find(each), rows) for each in (name, "day", "replicate", "y")]
    expected = [[1, 4, 2, 5, 3], [0, 5, 0, 5, 0], [1, 1, 2, 2, 3], [7, 8, np.nan, np.nan, np.nan]]
    np.testing.assert_array_equal(found, expected)
    with pytest.raises(sj.InputError, match="row 3, column 'rep3'"):
        table.numbers(table.find(name), np.arange(6))
