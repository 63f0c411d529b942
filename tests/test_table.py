import datetime
import sys

import openpyxl
import pytest

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.inputs.columns import BPS, KM, Column
from qkdjax.inputs.table import MissingColumns
from qkdjax.inputs.table_file import read_table
from qkdjax.inputs.text import read_text

COLUMNS = (
    Column("from", ("source", "bus0")),
    Column("to", ("target", "bus1")),
    Column("length", ("distance",), required=False, number=True, units=KM),
    Column("rate", required=False, number=True, units=BPS),
)
CLEAN = "from,to,length_km\n001,Zürich,12.5\nNA,001,1250\n"
EXPECTED = (["001", "NA"], ["Zürich", "001"], [12.5, 1250])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "links.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, COLUMNS, key="network.file", **options)

    return read


def links(table):
    return table.texts("from"), table.texts("to"), pytest.approx(table.numbers("length"))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings(read, encoding, line_end):
    table = read(CLEAN.replace("\n", line_end).encode(encoding))
    assert links(table) == EXPECTED and table.lines == [2, 3]
    assert ["Windows-1252, line 2 has 'Zürich'" in note for note in table.notes] == [True] * (
        encoding == "cp1252"
    )


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nFrom;To;Length (km)\n001;Zürich;12,5\nNA;001;1.250\n",
        "DISTANCE [m]\t Target \tSource\n12 500\t Zürich\t001 \n1'250'000\t001\tNA\n",
        'Links from A, to B\n\nbus0,bus1,length in km,,\n\n001,Zürich,12.5,,\n,,,,\nNA,001,"1,250",,\n',
        "from to length\n001   Zürich 12.5\nNA  001 1.25e3",
        '"Length\n(km)",from,to\n12.5,"001" ,Zu\u0308rich\n１２５０,NA,001\n',
        "from,to,length\n,,m\n001,Zürich,12500\nNA,001,1250 km\n",
        "from,to,length\n001,Zürich,12.5\n# checked\nfrom,to,length\nNA,001,1250\n",
        "from,to,wkt,length\n001,Zürich,'LINE(1 2,3 4)',12.5\nNA,001,\"LINE(1 2,3 4)\",1250\n",
        ",from,to,length_m,length\n0,001,Zürich,,12.5\n1,NA,001,1250000,1250\n",
    ],
)
def test_dialects(read, text):
    assert links(read(text)) == EXPECTED


def test_apostrophes_and_short_names_survive(read):
    table = read("from,to,length\nM,km,\n's-Hertogenbosch,Land's,1\n#1,St Johns',2\n")
    assert table.texts("from") == ["M", "'s-Hertogenbosch", "#1"]
    assert table.texts("to") == ["km", "Land's", "St Johns'"]


def test_units_blanks_extra_columns_and_lines(read):
    table = read("title\nfrom,to,Length (miles),Rate (Mbit/s),Traffic (GOOSE)\n\nA,B,10,NA,2\nB,C,,0.5\n")
    assert table.optional_numbers("length") == [pytest.approx(16.09344), None]
    assert table.optional_numbers("rate") == [None, 5e5]
    assert (table.unit("length"), table.extra) == ("miles", ("traffic_goose",))
    assert table.optional_numbers("traffic_goose") == [2, None]
    assert str(table.error(1, "wrong.")).endswith("links.csv, row 5: wrong.")


def test_other_columns_settle_the_decimal_mark(read):
    assert read("from;to;length;rate\nA;B;1,234;0,5\n").numbers("length") == [1.234]
    assert read("from;to;length;rate\nA;B;1.234;0,5\n").numbers("length") == [1234]
    assert read("from,to,length\nA,B,1.234\n").numbers("length") == [1.234]


def test_a_long_geometry_is_one_cell(read):
    assert read(f'from,to,wkt,length\nA,B,"{"1 2," * 50_000}",3\n').numbers("length") == [3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("from;to;length\nA;B;1.234\n", "row 2: length '1.234' may mean 1234 or 1.234"),
        ('from,to,length\nA,B,"1,234"\n', "row 2: length '1,234' may mean 1234 or 1.234"),
        ("from,to,length,\nA,B,12,5\n", "row 2: there are more values than the 3 headers"),
        ("from,to,length\nA,B,1\nA,B,inf\n", "row 3: length 'inf' is not a finite number"),
        ("from,to,length\nA,B,1_0\n", "not a finite number"),
        ("from,to,length\nA,B,1e999\n", "not a finite number"),
        ("from,to,length\nA,B,3 dB\n", "not a number in a known unit"),
        ("from,to,length\nA,,1\n", "row 2: to has no value"),
        ('from,to,length,remark\nA,B,1,"open\nB,C,2,\n', "row 2: a double quote is left open"),
        ("from,to,length (yd)\nA,B,1\n", r"unit of the column 'length \(yd\)' is unknown"),
        ("from,to,rate (kB/s)\nA,B,1\n", "unit of the column"),
        ("from,to,length,Length\nA,B,1,2\n", "two columns are headed"),
        ("from,too,length\nA,B,1\n", "no column to; its header seems to be 'from', 'too', 'length'"),
        ("from,to\n", "a header but no rows"),
        (" \n", "is empty"),
        ("from,to\nМосква,B\n".encode("cp1251"), "line 2: the text is neither Unicode nor Windows-1252"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or password-protected Excel"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message) as error:
        links(read(content))
    assert str(error.value).startswith("network.file: ") and "\n" not in str(error.value)


def test_limits_and_paths(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit of 1 rows"):
        read(CLEAN, max_rows=1)
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    for name, message in (("links.csv", "the limit is 10"), ("", "is a folder"), ("no", "does not exist")):
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name, "key")


def test_workbook(tmp_path):
    path = tmp_path / "grid.xlsx"
    rows = [["Fibre topology"], [], ["Source", "Target", "Length (km)"], [1, "Zürich", 1.234, "a remark"]]
    spare = [["from", "to", "length"], ["A", datetime.date(2024, 1, 2), "=1+1"]]
    book = workbook(path, About=[["See Links"]], Links=[*rows, ["NA", 7.0, "12,5"]], Spare=spare)
    book["Links"]["A4"].number_format = "000"
    book.save(path)
    table = read_table(path, COLUMNS, key="key")
    assert links(table) == (["001", "NA"], ["Zürich", "7"], [1.234, 12.5])
    assert (table.sheet, table.lines) == ("Links", [4, 5]) and "not Spare" in table.notes[0]
    with pytest.raises(InputError, match=r"sheet Spare, row 2: the formula '=1\+1' has no value"):
        read_table(path, COLUMNS, key="key", sheet="spare").optional_numbers("length")
    with pytest.raises(MissingColumns, match="Did you mean Links"):
        read_table(path, COLUMNS, key="key", sheet="Link")


def test_workbook_without_the_extra(tmp_path, monkeypatch):
    workbook(tmp_path / "grid.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"qkdjax\[excel\]"):
        read_table(tmp_path / "grid.xlsx", COLUMNS, key="key")
