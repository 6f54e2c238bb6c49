"""`predict` reads a file as training did, and folders of each version predict as they did."""

import io
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from psotrain._cli import app

STORED = Path(__file__).parent.parent / "stored"
ROWS = [["size", "город", "kind"]] + [
    [f"{i * 7 % 12}.5", ["Нижний Новгород", "Омск"][i % 2], "abc"[i % 3]] for i in range(12)
]


def call(*arguments, status=0):
    result = CliRunner().invoke(app, [str(item) for item in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def text(delimiter=",", rows=ROWS):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def saved(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def train(content, *flags):
    call("train", saved("old", content), "--out", "run", "--iterations", 0, "--no-baseline", *flags)


def predict(content, *flags):
    return call("predict", "run", saved("new", content), *flags).stdout


def workbook(*names):
    file = io.BytesIO()
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name in names:
            rows = ROWS[1:] if name == "data" else ROWS[:1:-1]
            pd.DataFrame(rows, columns=ROWS[0]).to_excel(writer, sheet_name=name, index=False)
    return file.getvalue()


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (text(":"), ["--delimiter", ":"]),
        (text().encode("cp1251"), ["--encoding", "cp1251"]),
        (text("~").encode("koi8-r"), ["--encoding", "koi8-r", "--delimiter", "~"]),
        (text(rows=[*ROWS[:3], ["1.5", "Омск", "a"], *ROWS[3:]]), ["--skip-row", 4]),
        (text(rows=[["note", "Омск", "a"], *ROWS]), ["--header-row", 2]),
        (workbook("old", "data"), ["--sheet", "data"]),
    ],
    ids=range(6),
)
def test_options_of_training_hold_unless_the_file_is_in_another_form(content, flags):
    train(content, *flags)
    expected = predict(content, *flags)
    assert len(expected.splitlines()) == len(ROWS)
    for same in (content, text(), text(";").encode("utf-16"), workbook("data")):
        assert predict(same) == expected


def test_a_flag_wins_over_the_saved_option():
    train(text().encode("cp1251"), "--encoding", "cp1251")
    assert predict(text().encode("koi8-r"), "--encoding", "koi8-r") == predict(text())


def test_a_skipped_row_is_skipped_in_another_file_only_if_it_is_broken():
    train(text() + "1,2,3,4\n", "--skip-row", 14)
    assert len(predict(text() + "5,6,7,8\n").splitlines()) == 13
    assert len(predict(text() + "1.5,Омск,a\n").splitlines()) == 14


@pytest.mark.parametrize(("column", "other"), [(0, "город"), (1, "size")])
def test_a_lone_column_is_not_split(column, other):
    train(text(";").replace(".", ","), "--ignore", other)
    lone = "".join(row[column].replace(".", ",") + "\n" for row in ROWS[1::2])
    assert predict(lone) == predict(text(rows=[ROWS[0], *ROWS[1::2]]))


@pytest.mark.parametrize("delimiter", ":;")
def test_the_error_is_that_of_the_form_that_fits(delimiter):
    train(text(":"), "--delimiter", ":")
    for content, message in [
        (text(delimiter).replace("7.5", "lost"), "row 3, column 'size': 'lost'"),
        (text(delimiter).replace("size", "area"), "needs 'size', but the columns are 'area', "),
        (text(delimiter, [*ROWS, list("1234")]), "row 14 has 4 cells"),
    ]:
        assert message in call("predict", "run", saved("new", content), status=2).stderr


def test_a_run_that_did_not_split_at_spaces_goes_on():
    train("".join(f"{i % 3} {i % 2} 4.5\t{i % 4}\n" for i in range(12)), "--delimiter", "tab")
    record = json.loads(Path("run/run.json").read_text())
    del record["options"]["delimiter"]  # as version 1 found the tab unaided
    Path("run/run.json").write_text(json.dumps(record | {"version": 1}))
    assert len(call("predict", "run", "old").stdout.splitlines()) == 13
    call("train", "old", "--out", "run", "--resume", "--iterations", 2)


# Version 1 kept the apostrophes, and made categories of names, months and ########.
@pytest.mark.parametrize("sample", ["command-line-1-text", "command-line-2"])
def test_stored_run_predicts_as_it_did_and_goes_on(sample):
    shutil.copytree(STORED / sample, ".", dirs_exist_ok=True)
    now = pd.read_csv(io.StringIO(call("predict", "run", "people.txt").stdout))
    pd.testing.assert_frame_equal(now, pd.read_csv("predictions.csv"), atol=2e-4)
    then = json.loads(Path("run/run.json").read_text())["preprocessing"]
    for iterations in (6, 7):
        call("train", "people.txt", "--out", "run", "--resume", "--iterations", iterations)
    assert json.loads(Path("run/run.json").read_text())["preprocessing"] == then
    assert len(pd.read_csv("run/history.csv")) == 7
