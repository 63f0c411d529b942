import csv
import json

import numpy as np
import pandas as pd
import pytest

from qkdjax.core.errors import InputError
from qkdjax.core.result import Result
from qkdjax.report import csvfile, folder

NAMES = ["001", "NA", "Zürich", "", "nan", 'a,"b"\nc', "'quoted", " spaced "]
FORMULAS = ["=SUM(A1)", "  =1+1", "\t@x", "+A1", "-A1", "'=kept", "\r=1", "\u00a0=1"]


def result():
    names = NAMES + FORMULAS
    values = [0.1 + 0.2, -1e-300, np.inf, -np.inf, 1 - 2**-53, np.nan, -5.0, 1e22] * 2
    sites = {"node": names, "value": values, "count": np.arange(16) - 3, "=ok": np.arange(16) % 2 == 0}
    tables = {
        "sites": pd.DataFrame(sites).assign(single=np.float32(0.1)),
        "mixed": pd.DataFrame(
            {"any": [-1, "-1", 0.5, None, True, ""], "text": ["a", None, "", "b", "c", "d"]}
        ),
        "lone": pd.DataFrame({"name": ["", "x", ""]}),
        "empty": pd.DataFrame({"a": np.zeros(0), "b": pd.Series([], dtype=object)}),
    }
    facts = {"seeds": 8, "reach": [1.5, np.inf], "notes": ["α"]}
    return Result(
        "check", tables, ["Found."], ["Beware."], facts, {"design.yaml": "a: ü\r\n"}, {"run": {"seed": 3}}
    )


def test_load_returns_exactly_what_was_saved(tmp_path):
    saved = result()
    paths = folder.save(saved, tmp_path / "run")
    loaded = folder.load(tmp_path / "run")
    assert sorted(paths) == sorted((tmp_path / "run").iterdir())
    assert list(loaded.tables) == list(saved.tables)
    for name, table in saved.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table, check_exact=True)
    assert list(map(type, loaded.tables["mixed"]["any"])) == [int, str, float, type(None), bool, str]
    assert vars(loaded) | {"tables": None} == vars(saved) | {"tables": None}


def test_floats_keep_every_bit(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-300, 300, 20_000)
    folder.save(Result("grid", {"grid": pd.DataFrame({"value": values})}), tmp_path)
    assert folder.load(tmp_path).tables["grid"]["value"].tolist() == values.tolist()


def test_names_stay_text_in_a_spreadsheet_and_numbers_are_untouched(tmp_path):
    folder.save(result(), tmp_path)
    with (tmp_path / "sites.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[3] == "'=ok"
    assert [row[0] for row in rows] == NAMES + [f"'{text}" for text in FORMULAS]
    assert [row[1:3] for row in rows[:2]] == [["0.30000000000000004", "-3"], ["-1e-300", "-2"]]
    assert (tmp_path / "mixed.csv").read_text().splitlines()[1:3] == ["-1,a", "'-1,"]


def test_the_record_is_strict_json(tmp_path):
    folder.save(result(), tmp_path)
    record = json.loads((tmp_path / "run.json").read_bytes(), parse_constant=pytest.fail)
    assert [record[key] for key in ("format_version", "status", "seed", "seeds")] == [1, "finished", 3, 8]
    assert record["versions"]["numpy"] == np.__version__


def test_a_finished_result_is_only_replaced_on_request(tmp_path):
    folder.save(result(), tmp_path)
    other = Result("grid", {"sites": pd.DataFrame({"a": [1]})})
    with pytest.raises(InputError, match="holds a finished run"):
        folder.save(other, tmp_path)
    assert folder.load(tmp_path).experiment == "check"
    folder.save(other, tmp_path, overwrite=True)
    assert folder.load(tmp_path).tables["sites"]["a"].tolist() == [1]


def test_a_users_file_of_the_same_name_is_kept(tmp_path):
    (tmp_path / "sites.csv").write_text("mine")
    folder.save(result(), tmp_path)
    assert (tmp_path / "sites.old1.csv").read_text() == "mine"
    assert "sites.old1.csv" in folder.load(tmp_path).warnings[-1]


def test_a_failed_write_leaves_no_half_file_and_no_finished_record(tmp_path, monkeypatch):
    def full(table, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(csvfile, "write", full)
    with pytest.raises(InputError, match="No space left"):
        folder.save(result(), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["run.json"]
    with pytest.raises(InputError, match="its status is running"):
        folder.load(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run.json", '{"format_version": 2}', "format version 2.*Upgrade"),
        ("run.json", '{"format_', "damaged"),
        ("run.json", "[]", "damaged"),
        ("run.json", None, "not a run folder"),
        ("sites.csv", None, "sites.csv is missing"),
        ("sites.csv", "a\nb\n", "sites.csv is missing or was changed"),
    ],
)
def test_a_folder_that_cannot_be_loaded_says_why(tmp_path, name, content, message):
    folder.save(result(), tmp_path)
    (tmp_path / name).unlink() if content is None else (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        folder.load(tmp_path)
