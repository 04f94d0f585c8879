import datetime
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stoichjax as sj
from stoichjax.fitting.fit import objective_for
from stoichjax.tables import sheets
from stoichjax.tables.names import as_label

pytestmark = pytest.mark.filterwarnings("error")
CLEAN = "tank,day,algae\nA,0,0.5\nA,7,\nB,14,1250.25\n"
EXPECTED = {"tank": ["A", "A", "B"], "day": [0, 7, 14], "algae": [0.5, np.nan, 1250.25]}


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sj.read_table(path, **options)

    return run


def assert_clean(table):
    pd.testing.assert_frame_equal(table.reset_index(drop=True), pd.DataFrame(EXPECTED), check_dtype=False)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\n\n", "\n,,\n", ",\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ")),
        *(CLEAN.replace("7,", f"7,{gap}") for gap in ("NA", "nan", "N/A", "-", ".", "#N/A", "null", '""')),
        *(top + CLEAN for top in ("Growth, spring 2024\n\n", '# a 5" pipe, here\n', "Site,Kiel\nDepth,2\n", "sep=,\n")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        CLEAN.replace("1250.25", '"1,250.25"'),
        CLEAN.replace("1250.25", "1\u00a0250.25"),
        CLEAN.replace("1250.25", "1.25025E+3"),
        CLEAN.replace("1250.25", "１２５０．２５"),
        CLEAN.replace("0.5", '"0,5"'),
        CLEAN.replace("algae\n", "algae\n,(d),mg/L\n"),
        CLEAN.replace("B,", "# moved, 3, 4\ntank,day,algae\nB,"),
        CLEAN.replace("0.5", "0.5\0") + "\0" * 8,
        "# " + CLEAN,
        "# Columns: " + CLEAN,
        "# Spring\n# tank day algae\n# ----\nA,0,0.5\nA,7,NA\nB,14,1250.25\n",
        "# tank day algae\n# - (d) (mg/L)\nA 0 0.5\nA 7 NA\nB 14 1250.25\n",
        "tank day algae\n(d) (mg/L)\nA 0 0.5\nA 7 NA\nB 14 1250.25\n",
        "tank  day    algae\nA       0      0.5\nA       7       NA\nB      14  1250.25\n",
        "tank  day    algae\nA       0      0.5\nA       7\nB      14  1250.25\n",
        "Growth in spring\ntank day algae\nA 0 0,5\nA 7 NA\nB 14 1250,25\n",
    ],
)
def test_other_ways_to_save_a_table_read_the_same(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("time (d) prey (ind/ml)\n0 15.6\n0.5 53\n", {"time (d)": [0, 0.5], "prey (ind/ml)": [15.6, 53]}),
        ("t [d] prey [mg C/L]\n0 15.6\n0.5 53\n", {"t [d]": [0, 0.5], "prey [mg C/L]": [15.6, 53]}),
        ('"day" "x"\n"1" 0 2.5\n"2" 2 6\n', {"column 1": [1, 2], "day": [0, 2], "x": [2.5, 6]}),
        ('"day","x"\n"a",0,2.5\n"b",2,6\n', {"column 1": ["a", "b"], "day": [0, 2], "x": [2.5, 6]}),
        ('"","day","x"\n"a",0,2.5\n"b",2,6\n', {"column 1": ["a", "b"], "day": [0, 2], "x": [2.5, 6]}),
        ("day\tx\n1\t0\t2.5\n2\t2\t6\n", {"column 1": [1, 2], "day": [0, 2], "x": [2.5, 6]}),
        ('"x" "pond"\n"3" 2.5 "Lac Bleu"\n', {"column 1": [3], "x": [2.5], "pond": ["Lac Bleu"]}),
        ('"b"\n"1" 0.2\n"2" 0.4\n', {"column 1": [1, 2], "b": [0.2, 0.4]}),
        ("day\tx\n1\t5\tclear\n2\t6\tmurky\n", {"day": [1, 2], "x": [5, 6]}),
        ("0,1\n1,2\n2,3\n", {"column 1": [0, 1, 2], "column 2": [1, 2, 3]}),
        ("6 64\n8 160\n10 310\n", {"column 1": [6, 8, 10], "column 2": [64, 160, 310]}),
        ("0,5 2,25\n1,5 3,75\n", {"column 1": [0.5, 1.5], "column 2": [2.25, 3.75]}),
        ("# made on a rainy day\n0 2\n1 3\n", {"column 1": [0, 1], "column 2": [2, 3]}),
        ("# day x\n0\t2\n1\t3\n", {"day": [0, 1], "x": [2, 3]}),
        ("b\n0.25\n0.5\n", {"b": [0.25, 0.5]}),
        ("b\n1,25\n2,5\n", {"b": [1.25, 2.5]}),
        ('Rates\n\n"b",\n0.25,\n0.5,\n', {"b": [0.25, 0.5]}),
        ("b (1/yr)\n0.25\n0.5\n", {"b (1/yr)": [0.25, 0.5]}),
        ("b\n(1/yr)\n0.25\n", {"b": [0.25]}),
        ("# b\n0.25\n0.5\n", {"b": [0.25, 0.5]}),
        ("when x\n2024-05-01 08:00 1.5\n", {"when": [pd.Timestamp("2024-05-01 08:00")], "x": [1.5]}),
    ],
)
def test_layouts(read, content, expected):
    assert read(content).to_dict("list") == expected


@pytest.mark.parametrize(
    ("content", "message", "names"),
    [
        ("day x\n3 0 2.5\n7 2 6\n", "row's name", ["column 1", "day", "x"]),
        ("B,2\nA,1\n", "no row of names", ["column 1", "column 2"]),
    ],
)
def test_a_layout_that_is_a_guess_is_reported(read, content, message, names):
    with pytest.warns(sj.StoichWarning, match=message):
        assert list(read(content)) == names


def test_header_zero_takes_no_row_for_names(read):
    assert read("0;1\n2;3\n", header=0).shape == (2, 2)


@pytest.mark.parametrize("form", ["22-Mar-{}", "22/03/{}", "March 22, {}"])
@pytest.mark.parametrize("years", [(1970, 1975, 1977), (1965, 1968, 1972), (1998, 2003), (1970, 2025), (2024, 2045)])
def test_two_digit_years_follow_one_rule_in_a_column(read, form, years):
    rows = "".join(f"{form.format(str(year)[2:])};1\n" for year in years)
    assert read("date;n\n" + rows, dates="day-first")["date"].dt.year.tolist() == list(years)


def test_a_column_that_mixes_orders_of_day_and_month_is_not_read_as_dates(read):
    with pytest.warns(sj.StoichWarning, match="row 3.*order of the others"):
        assert read("date;n\n22/03/2024;1\n03/23/2024;2\n")["date"].tolist() == ["22/03/2024", "03/23/2024"]


def test_dates_that_a_spreadsheet_converted_by_halves_are_refused():
    frame = pd.DataFrame({"date": [datetime.datetime(2024, 1, 2), "13/02/2024"], "n": [1, 2]})
    with pytest.raises(sj.InputError, match="swapped day and month"):
        sj.read_table(frame)
    assert sj.read_table(frame, dates="day-first")["date"].dt.day.tolist() == [2, 13]


def test_aligned_names_may_hold_spaces_and_a_gap_stays_in_its_column(read):
    table = read("day  algal carbon  daphnia\n0    0.5           3\n1                  4\n")
    assert table.fillna(-1).to_dict("list") == {"day": [0, 1], "algal carbon": [0.5, -1], "daphnia": [3, 4]}


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-03-01", "2024-03-22"),
        ("01/03/2024", "22/03/2024"),
        ("3/1/2024", "3/22/2024"),
        ("1.3.24", "22.3.24"),
        ("1-Mar-24", "22-Mar-24"),
        ("March 1, 2024", "22 March 2024"),
        ("2024-03-01T01:00:00+01:00", "2024/03/22 00:00Z"),
    ],
)
def test_dates(read, dates):
    table = read(f"date;n\n{dates[0]};1\n{dates[1]};2\n")
    assert table["date"].tolist() == [pd.Timestamp("2024-03-01"), pd.Timestamp("2024-03-22")]


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ('day,n\n0,"1,250"\n1,7\n', "row 2, column 'n'.*1250 or 1.25", {"decimal": ","}, 1.25),
        ("day;n\n0;1.250\n1;0,5\n", "row 2, column 'n'.*1.25 or 1250", {"decimal": ","}, 1250),
        ("day,n\n0,-999\n1,7\n", "row 2, column 'n'.*code for a gap", {"missing": [-999]}, None),
        (
            "day,n\n0,01/02/2024\n1,03/04/2024\n",
            "row 2, column 'n'.*01 February 2024 or 02 January",
            {"dates": "month-first"},
            pd.Timestamp("2024-01-02"),
        ),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(read, content, message, option, value):
    with pytest.raises(sj.InputError, match=message):
        read(content)
    found = read(content, **option)["n"].iloc[0]
    assert np.isnan(found) if value is None else found == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "Found no table"),
        ("day,n\n", "Found no table"),
        ("0,1\n1,2,3\n2,3\n", "Found no table"),
        ("day,n\n1,1,5\n2,2,5\n", "row 2, column 3"),
        ("day,n\n0,1\n1,2,5\n2,3\n", "row 3, column 3"),
        ('day,n,note\n0,1,"oops\n1,2,x\n2,3,y\n', "row 2: a quotation mark"),
        ("day a b\n0 1 2\n10 20\n2 30 4\n", "row 3: 2 cells"),
        (b"\x89PNG\0\0\1", "not text"),
        (b"PK\x03\x04broken", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old or locked"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(sj.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("ending", "message"), [("Total,21,1250.75\n", "row 5, 'Total'"), ("Counted by eye\n", "first being row 5")]
)
def test_a_footer_is_left_out_aloud(read, ending, message):
    with pytest.warns(sj.StoichWarning, match=message):
        assert_clean(read(CLEAN + ending))


def test_a_guessed_encoding_and_a_stray_word_are_reported(read):
    with pytest.warns(sj.StoichWarning, match="cp1252"):
        assert list(read("day,µg\n0,1\n".encode("cp1252"))) == ["day", "µg"]
    assert list(read("day,řasy\n0,1\n".encode("cp1250"), encoding="cp1250")) == ["day", "řasy"]
    with pytest.warns(sj.StoichWarning, match="row 3, column 'n'.*kept as text"):
        read("day,n\n0,1.5\n1,about 2\n2,3.5\n")


def test_size_limits(read, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_CELLS", 10)
    with pytest.raises(sj.InputError, match="more than 10 cells"):
        read(CLEAN)
    with pytest.raises(sj.InputError, match="larger than 20 MB"):
        read(b"1" * (sheets.MAX_BYTES + 1))


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Column", "Meaning"])
    page = book.create_sheet("Data")
    for row in (["Spring"], [], list(EXPECTED), ["A", 0, "0,5"], ["A", 7], ["B", 14, 1250.25]):
        page.append(row)
    book.save(path)
    assert_clean(sj.read_table(path))
    page = book.create_sheet("More")
    for row in (["date", "n"], *([datetime.date(2024, 3, 1), n] for n in (1.5, 2.5, "=B2+B3"))):
        page.append(row)
    book.save(path)
    with pytest.raises(sj.InputError, match="Data, More"):
        sj.read_table(path)
    with pytest.warns(sj.StoichWarning, match="row 4.*B2"):
        assert sj.read_table(path, sheet="more")["date"].iloc[0] == pd.Timestamp("2024-03-01")


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False, min_value=0), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]),
)
def test_numbers_survive_a_round_trip(values, style):
    separator, decimal = style
    table = pd.DataFrame({"day": np.arange(len(values)) + 0.5, "n": values})
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "t.txt", sep=separator, decimal=decimal, index=False)
        assert sj.read_table(Path(folder) / "t.txt")["n"].tolist() == values


@pytest.mark.parametrize(
    ("name", "shape", "row", "column", "value"),
    [
        ("lynx-hare/hudson-bay-lynx-hare.csv", (21, 3), 5, "Hare", 47.2),
        ("ptemp/p_temp_processed.csv", (337, 14), 3, "sample_date", pd.Timestamp("2016-04-12")),
        ("ptemp/p_temp_algae.csv", (626, 10), 627, "replicate", "C3"),
        ("blasius/C1.csv", (366, 7), 3, "rotifers (animals/ml)", 5.42),
        ("blasius/C6.csv", (232, 7), 2, "algae (10^6 cells/ml)", 8.21),
        ("blasius/C8.csv", (184, 7), 3, "time (days)", 0.89),
        ("beninca/nutrients_original.csv", (348, 7), 11, "Date", pd.Timestamp("1990-10-01")),
        ("beninca/species_abundances_original.csv", (803, 12), 9, "Bacteria", 2.145),
        ("boraas/Boraas 1985.csv", (83, 10), 84, "pred_time", 1100),
        ("ilic/Data_1_Chlorophyll_a_Daphnia_entire_duration.xlsx", (215, 8), 7, "TChla", 0.025),
    ],
)
def test_real_files_load_as_they_are(data, name, shape, row, column, value):
    table = sj.read_table(data / name)
    assert table.shape == shape
    assert table.loc[row, column] == value


def test_stray_decimal_commas_and_day_first_dates_in_a_real_file(data):
    table = sj.read_table(data / "beninca/species_abundances_original.csv")
    assert table.set_index("Day number").loc[[1762, 1765], "Protozoa"].tolist() == [0.047, 1e-6]
    assert ((table["Date"] - table["Date"].iloc[0]).dt.days + 1 == table["Day number"]).mean() > 0.99


@pytest.mark.parametrize(
    ("name", "options", "series", "last"),
    [
        (
            "boraas/Boraas 1985.csv",
            {"time": {"x": "prey_time", "y": "pred_time"}, "observe": {"x": "prey_pop", "y": "pred_pop"}},
            1,
            1100,
        ),
        (
            "ilic/Data_1_Chlorophyll_a_Daphnia_entire_duration.xlsx",
            {
                "time": "day",
                "observe": {"x": "tchla", "y": "daphnia per l"},
                "group": "mesocosm",
                "by": {"x0": "inoculum"},
                "where": {"mesocosm": list(range(1, 16))},
            },
            15,
            98,
        ),
        ("beninca/species_abundances_original.csv", {"time": "date", "observe": {"y": "protozoa"}}, 1, 2657),
    ],
)
def test_real_files_give_their_series_to_a_fit(data, name, options, series, last):
    with pytest.warns(sj.StoichWarning, match="censored"):
        observations = objective_for({"model": "lotka-volterra", "data": data / name, "free": "alpha", **options}).data
    assert (len(observations.first_time), observations.time.max()) == (series, last)


def test_a_label_is_the_same_however_its_number_was_saved():
    assert [as_label(cell) for cell in (2, 2.0, "2.0", "2,0", 0.5, "0,5", "1.10")] == [*"2222", "0.5", "0.5", "1.10"]
