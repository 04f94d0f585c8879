"""SYNTHETIC files of the kinds that loggers and spreadsheets make, which could be misread without a sign."""

import datetime

import numpy as np
import openpyxl
import pytest

import stoichjax as sj
from stoichjax.ensemble.grid import make_grid
from stoichjax.fitting.fit import objective_for
from stoichjax.tables.series import read_series
from stoichjax.tables.table import open_table

pytestmark = pytest.mark.filterwarnings("error")
LEMMING = sj.model("lemming")
TWO_HEADERS = ",Tank 1,,Tank 2,\nDay,Mean,SD,Mean,SD\n0,1.0,0.1,2.0,0.2\n1,2.1,0.2,3.9,0.3\n"


@pytest.fixture
def book(tmp_path):
    def write(rows, merged=()):
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append(row)
        for cells in merged:
            workbook.active.merge_cells(cells)
        workbook.save(path := tmp_path / "book.xlsx")
        return path

    return write


def observed(path, column="algae", **options):
    usual = {"model": "lotka-volterra", "data": path, "time": "day", "observe": {"x": column}, "free": "alpha"}
    return objective_for(usual | options).data


def varied(path):
    return {name: values.tolist() for name, values in make_grid(LEMMING, None, path).values.items()}


@pytest.mark.parametrize(
    "content",
    [
        *("#,b,P,notes\n1,0.6,0.2,\n2,0.5,0.3,dry\n".replace(",", mark) for mark in ",;\t|"),
        "# b P\n1 0.6 0.2\n2 0.5 0.3\n",
        "#,b,P\n17,0.6,0.2\n4,0.5,0.3\n",
        'Serial,20431\n#,"Site, as named",b,P\n1,A,0.6,0.2\n2,B,0.5,0.3\n',
        '"Plot Title: 20431"\n"#","b","P"\n1,0.6,0.2\n2,0.5,0.3\n',
        "# b P\n0.6 0.2\n0.5 0.3\n",
        "#\tb\tP\n0.6\t0.2\n0.5\t0.3\n",
        "# b,P\n0.6,0.2\n0.5,0.3\n",
    ],
)
def test_a_number_sign_heads_a_column_or_begins_a_comment(file, content):
    assert varied(file(content)) == {"b": [0.6, 0.5], "P": [0.2, 0.3]}


def test_a_loggers_export_keeps_its_names(file, book):
    names = ["#", "Date Time, GMT+02:00", "Temp, °C (LGR S/N: 7)", "Stopped"]
    rows = [[1, "05/13/24 11:00:00 PM", 10.5, None], [2, "05/14/24 12:00:00 AM", 9.5, "Logged"]]
    text = '#,"{}","{}",{}\n'.format(*names[1:]) + "".join(",".join(str(c or "") for c in row) + "\n" for row in rows)
    for path in (file(text), book([names, *rows])):
        assert list(sj.read_table(path)) == names
        found = read_series(path, "2", "Temp, °C", "h")
        assert (found.times.tolist(), found.values.tolist()) == ([0, 1], [10.5, 9.5])


@pytest.mark.parametrize("code", ["-9999", "-999", "9999", "999.9", "-99.9", "-9999.000"])
def test_a_gap_code_in_an_input_is_refused_until_it_is_listed(file, code):
    path = file(f"day,temp\n0,-1.5\n1,{code}\n2,3.5\n3,4\n")
    with pytest.raises(sj.InputError, match="row 3, column 'temp'.*code for a gap.*missing"):
        read_series(path, "day", "temp", "")
    assert read_series(path, "day", "temp", "", {"missing": [float(code)]}).values.tolist() == [-1.5, 3.5, 4]


def test_nines_that_may_be_values_can_be_used(file):
    assert sj.read_table(file("day,n,h\n0,700,-80\n1,999,-99\n"))[["n", "h"]].values.tolist() == [
        [700, -80],
        [999, -99],
    ]
    path = file("day,algae\n0,7\n1,999\n")
    with pytest.warns(sj.StoichWarning, match="taken for a value"):
        assert read_series(path, "day", "algae", "", {"missing": []}).values.tolist() == [7, 999]
    with pytest.warns(sj.StoichWarning, match="row 3, column 'algae': 999 .*missing.*taken for a value"):
        assert observed(path).value.tolist() == [7, 999]


@pytest.mark.parametrize("cases", [("min", "mean", "max"), ("base", "min", "max"), ("low", "high", "mean")])
def test_scenarios_are_not_taken_for_summaries(file, cases):
    rows = "".join(f"{case},{b}\n" for case, b in zip(cases, (0.1, 0.5, 0.7)))
    assert varied(file("case,b\n" + rows)) == {"b": [0.1, 0.5, 0.7]}


def test_a_true_summary_of_points_is_left_out_aloud(file):
    with pytest.warns(sj.StoichWarning, match="row 5, 'Mean'"):
        assert varied(file("site,b\nA,0.1\nB,0.5\nC,0.7\nMean,0.43\n")) == {"b": [0.1, 0.5, 0.7]}


@pytest.mark.parametrize("mark", [",", "\t", " "])
@pytest.mark.parametrize(
    "content",
    [
        "day,algae\n0,0.3\n2,0.4\n\nday,daphnia\n0,5\n2,6\n",
        "day,algae\n0,0.3\n2,0.4\n4,0.5\ntime,daphnia\n0,5\n2,6\n",
        "# day,algae\n0,0.3\n2,0.4\n\n# day,daphnia\n0,5\n2,6\n",
        "#,day,algae\n1,0,0.3\n2,2,0.4\n\n#,day,daphnia\n1,0,5\n2,2,6\n",
    ],
)
def test_a_second_table_is_refused_at_its_header(file, content, mark):
    with pytest.raises(sj.InputError, match="row 5: another table begins.*daphnia"):
        observed(file(content.replace(",", mark)))


def test_one_of_several_tables_is_chosen_by_its_header(file):
    path = file("day,algae\n0,0.3\n2,0.4\n\nday,daphnia\n0,5\n2,6\n")
    with pytest.warns(sj.StoichWarning, match="row 5.*left out"):
        assert observed(path, reading={"header": 1}).value.tolist() == [0.3, 0.4]
    assert observed(path, "daphnia", reading={"header": 5}).value.tolist() == [5, 6]


def test_a_narrow_table_above_a_wide_one_is_not_dropped_unseen(file):
    with pytest.warns(sj.StoichWarning, match="names are taken from row 4.*row 2"):
        sj.read_table(file("day,algae\n0,0.3\n\nday,algae,eggs\n0,5,1\n2,6,2\n"))


def test_a_header_that_is_typed_again_begins_no_other_table(file):
    path = file("day,algae\n(d),(mg/L)\n0,0.3\n\nDay,Algae,\n(d),(mg/L)\n2,0.4\n")
    assert observed(path).value.tolist() == [0.3, 0.4]


@pytest.mark.parametrize(
    ("column", "values"),
    [("2", [1, 2.1]), ("Tank 1 Mean", [1, 2.1]), ("column 4", [2, 3.9]), ("*mean", [1, 2, 2.1, 3.9])],
)
def test_two_rows_of_names_are_joined(file, book, column, values):
    rows = [["Day", "Tank 1", None, "Tank 2"], [None, "Mean", "SD", "Mean", "SD"], [0, 1, 0.1, 2, 0.2]]
    for path in (file(TWO_HEADERS), book([*rows, [1, 2.1, 0.2, 3.9, 0.3]], ["A1:A2", "B1:C1", "D1:E1"])):
        assert observed(path, column).value.tolist() == values


def test_a_columns_number_is_its_place_in_the_file_and_never_hides_a_name(file):
    table = open_table(file("day,,algae,algae\n0,dry,1,2\n1,,3,4\n"), (), {})
    assert table.columns[table.find("4")] == ["2", "4"]
    with pytest.raises(sj.InputError, match=r"column 3 \('algae'\) and 4"):
        table.find("algae")
    table = open_table(file("day,1,2\n0,5,6\n1,7,8\n"), (), {})
    assert (table.find("2"), table.find("column 2")) == (2, 1)
    with pytest.raises(sj.InputError, match="Unknown column '3'"):
        table.find("3")


def test_a_range_of_names_leaves_out_columns_with_none(file):
    path = file("day,Tank 1,,Tank 2,,Tank 12\n0,1,0.1,2,0.2,3\n1,4,0.4,5,0.5,6\n")
    assert observed(path, "Tank 1:Tank 12").value.tolist() == [1, 2, 3, 4, 5, 6]
    assert observed(path, "2:3").value.tolist() == [0.1, 1, 0.4, 4]


def test_a_label_fills_its_merged_cells_and_a_measurement_counts_once(book):
    day = datetime.date(2024, 5, 1)
    rows = [["Spring"], ["tank", "day", "algae"], ["A", day, 1], [None, day.replace(day=3), 2], [None, None, 3]]
    rows += [[7, day, 4], [None, day.replace(day=2), 5], [None, day.replace(day=2)]]
    found = observed(book(rows, ["A1:C1", "A3:A5", "B4:B5", "A6:A8", "C7:C8"]), group="tank")
    assert found.labels == {"tank": ["7", "A"]}
    np.testing.assert_array_equal([found.time, found.value], [[0, 1, 0, 2, 2], [4, 5, 1, 2, 3]])


def test_all_faults_come_in_one_message(book, file):
    rows = [["A", 0, 1], ["A", 1, "n.d."], [None, 2, 3], ["A", "two", 4], ["A", 4, -5], ["A", 5, "n.d."], ["A", 6, "x"]]
    with pytest.raises(sj.InputError, match="has 6 faults") as caught:
        observed(book([["tank", "day", "algae"], *rows]), group="tank")
    lines = str(caught.value).splitlines()[1:]
    places = ["3, column 'algae'", "4, column 'tank'", "5, column 'day'", "6, column 'algae'", "8, column 'algae'"]
    assert [line.split(":")[0] for line in lines] == [f"  row {place}" for place in places] and "1 more" in lines[0]
    with pytest.raises(sj.InputError, match="(?s)Unknown column 'day'.*Unknown column 'algae'"):
        observed(file("t,n\n0,1\n1,2\n"))
    with pytest.raises(sj.InputError, match="(?s)40 faults.*row 3, column 'P'.*and 9 more"):
        varied(file("b,P\n" + "".join(f"0.1,0.2\nx{k},\n" for k in range(20))))


def test_a_time_that_stands_twice_in_a_file_is_a_jump_only_where_the_order_shows_it(file):
    found = read_series(file("t,x\n0,0\n1,0\n1,5\n2,5\n"), "t", "x", "")
    assert (found.times.tolist(), found.values.tolist()) == ([0, 1, 1, 2], [0, 0, 5, 5])
    assert "rows 3 and 4" in found.caveats[0]
    for rows in ("2,5\n1,5\n1,0\n0,0\n", "0,1\n0,2\n1,3\n1,4\n", "0,0\n1,1\n1,2\n1,3\n2,3\n"):
        with pytest.raises(sj.InputError, match="same time and another value"):
            read_series(file("t,x\n" + rows), "t", "x", "")


def test_a_row_of_units_says_in_what_the_time_is(file):
    with pytest.warns(sj.StoichWarning, match="'time' is in hours, but the model's time is in days"):
        read_series(file("time,light\nh,%\n0,1\n24,2\n"), "time", "light", "day")


def test_stacked_tables_are_one_only_if_their_units_agree(file):
    first = "day,algae\nd,mg/L\n0,1\n1,2\n"
    assert sj.read_table(file(first + "day,algae\nd,mg/L\n2,3\n")).algae.tolist() == [1, 2, 3]
    with pytest.raises(sj.InputError, match="row 5: another table begins"):
        sj.read_table(file(first + "day,algae\nd,ug/L\n2,3000\n"))


def test_names_above_a_row_of_formats_are_mentioned(file):
    with pytest.warns(sj.StoichWarning, match="taken from row 2.*in row 1"):
        sj.read_table(file("site\tdatetime\tflow\n15s\t20d\t14n\n1\t2024-01-01\t3\n1\t2024-01-02\t4\n"))


def test_numbered_replicates_under_one_name_are_no_values(book):
    table = sj.read_table(book([["day", "algae", None, None], [None, 1, 2, 3], [0, 5, 6, 7], [1, 8, 9, 4]], ["B1:D1"]))
    assert table.to_dict("list") == {"day": [0, 1], "algae 1": [5, 8], "algae 2": [6, 9], "algae 3": [7, 4]}


def test_a_commented_row_under_a_number_sign_is_left_out(file):
    with pytest.warns(sj.StoichWarning, match="begin with #, the first being row 3"):
        assert sj.read_table(file("#,day,algae\n1,0,1\n#2,1,50\n3,2,3\n")).algae.tolist() == [1, 3]


def test_dates_with_and_without_a_zone_get_a_warning(file):
    with pytest.warns(sj.StoichWarning, match="09:00' has no time zone"):
        sj.read_table(file("when,algae\n2024-03-01 08:00+10:00,1\n2024-03-01 09:00,2\n"))


@pytest.mark.parametrize("given", [np.arange(3).astype("m8[h]"), np.arange(3).astype("M8[D]"), range(10**30)])
def test_dates_durations_and_endless_ranges_are_no_list_of_numbers(given):
    for call in (lambda: sj.simulate(LEMMING, times=given), lambda: sj.sweep(LEMMING, {"b": given})):
        with pytest.raises(sj.InputError, match="not dates or durations|is longer"):
            call()
