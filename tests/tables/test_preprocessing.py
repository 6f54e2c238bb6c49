"""Typing columns, fitting on the training rows alone, and applying the fit to another file."""

import json

import numpy as np
import pytest

from psotrain._tables import preprocessing as preprocessing_module
from psotrain._tables.dates import parse_dates
from psotrain._tables.numbers import parse_numbers
from psotrain._tables.options import ReadOptions, TableError
from psotrain._tables.prepare import prepare
from psotrain._tables.preprocessing import Preprocessing
from psotrain._tables.read import read_table
from psotrain._tables.split import split_rows

PLAIN = ReadOptions()


@pytest.fixture
def read(tmp_path):
    def read(content, expected=()):
        (tmp_path / "table.csv").write_text(content, encoding="utf-8")
        return read_table(str(tmp_path / "table.csv"), PLAIN, expected)

    return read


@pytest.fixture
def fit(read):
    def fit(columns, test_share=0.0, **choices):
        rows = [columns, *zip(*columns.values(), strict=True)]
        table = read("\n".join(";".join(map(str, row)) for row in rows))
        return prepare(table, PLAIN, test_share=test_share, **choices)

    return fit


@pytest.mark.parametrize(
    ("cell", "mark", "unit", "value"),
    [
        ("1,234", ".", "", 1234),
        ("1,234", ",", "", 1.234),
        ("12,34,567.5", ".", "", 1234567.5),
        ("(1.200,50)", ",", "", -1200.5),
        ("\u22125", ".", "", -5),
        ("-$3", ".", "$", -3),
        ("12,5 %", ",", "%", 0.125),
        ("1,23", ".", "", np.nan),
        ("2020_01", ".", "", np.nan),
        ("5 g", ".", "kg", np.nan),
    ],
)
def test_numbers(cell, mark, unit, value):
    np.testing.assert_equal(parse_numbers([cell], mark, unit), [value])


def test_dates_are_days_since_1970():
    cells = ["02/01/1970", "1970-01-03 12:00", "Jan 5, 1970", "1/1/70 6:00 PM", "01/13/1970", "x"]
    np.testing.assert_equal(parse_dates(cells, "day-first"), [1, 2.5, 4, 0.75, np.nan, np.nan])


def test_encoding_by_hand(fit):
    dataset = fit({"x": [1, "", 3, 8], "c": ["b", "a", "NA", "B"], "y": [1.5, 2.5, 1.5, 2.5]})
    x = (np.array([1, 3, 3, 8]) - 3.75) / np.sqrt(6.6875)
    expected = np.column_stack([x, [0, 1, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 1]])
    np.testing.assert_allclose(dataset.inputs, expected, rtol=1e-6)
    assert dataset.targets[:, 0].tolist() == [-1, 1, -1, 1]
    assert dataset.preprocessing.target.decode(dataset.targets[:2]) == {
        "prediction": ["1.5", "2.5"]
    }


def test_held_out_rows_do_not_touch_the_fit(fit):
    columns = {"x": [i * i for i in range(300)], "c": ["a", "b"] * 150, "y": list(range(300))}
    before = fit(columns, test_share=0.2)
    for row in (*before.split.test, *before.split.validation):
        columns["x"][row], columns["c"][row], columns["y"][row] = "", "new", 10**6
    assert fit(columns, test_share=0.2).preprocessing == before.preprocessing


@pytest.mark.parametrize("seed", range(3))
def test_split_is_stratified_and_trains_on_every_class(seed):
    groups = np.repeat(np.arange(8), [1, 1, 1, 1, 1, 95, 300, 100])
    split = split_rows(groups, "classification", 0.2, seed)
    assert sorted(np.concatenate(split)) == list(range(500))
    assert set(groups[split.train]) == set(range(8))
    assert np.bincount(groups[split.test]).tolist() == [0, 0, 0, 0, 0, 20, 60, 20]
    assert len(split.validation) == 60


@pytest.mark.parametrize(
    ("values", "choices", "labels"),
    [
        (["Yes", "no", "yes", "Yes"], {}, ["no", "Yes"]),
        (["10", "9", "9.0", "9"], {}, ["9", "10"]),
        (["None", "mild", "+", "-"], {}, ["+", "-", "mild", "None"]),
        (["NA", "EU", "a", "A"], {"categorical": ["y"]}, ["A", "EU", "NA", "a"]),
        ([0.5, 1.5, 2.5, 3.5], {"task": "classification"}, ["0.5", "1.5", "2.5", "3.5"]),
        ([0.5, 1.5, 2.5, 3.5], {}, None),
        ([1, 2, 3, 4], {"task": "regression"}, None),
    ],
)
def test_task_and_labels(fit, values, choices, labels):
    target = fit({"x": range(20), "y": values * 5}, **choices).preprocessing.target
    assert getattr(target, "labels", None) == labels


def test_every_column_and_dropped_row_is_accounted_for(fit):
    columns = {
        "name": [f"person {letter}" for letter in "abcdefghi"],
        "same": [7] * 9,
        "empty": [""] * 9,
        "children": ["0", "1", "3+"] * 3,
        "year": range(2000, 2009),
        "secret": [1, 5, 2] * 3,
        "y": [*"abababab", "n/a"],
    }
    dataset = fit(columns, ignore=["SECRET"])
    said = [
        "differs in every",
        "the same",
        "empty",
        "3 categories",
        "counts up",
        "--ignore",
        "2 cl",
    ]
    for description, words in zip(dataset.descriptions.values(), said, strict=True):
        assert words in description
    assert "Left out row 10: the target is missing ('n/a')." in dataset.notes


@pytest.mark.parametrize(
    ("columns", "choices", "message"),
    [
        ({"x": [1, 2], "y": "ab"}, {"target": "z"}, "--target 'z' is not a column.*'x', 'y'"),
        ({"x": [1, 2], "y": "aa"}, {}, "one value only"),
        ({"x": [1, 1], "y": "ab"}, {}, "no column is left"),
        ({"x": [1, 2], "y": "ab"}, {"task": "regression"}, "row 2.*not a number"),
        ({"x": [1, 2], "y": ["2024-01-01", "2024-01-02"]}, {}, "holds dates"),
        ({"x": range(30), "y": [f"n{i}" for i in range(30)]}, {}, "30 classes in 30 rows"),
        ({"c": [f"c{i // 2}" for i in range(2800)], "y": "ab" * 1400}, {}, "1,000.*--ignore 'c'"),
    ],
)
def test_refusals(fit, columns, choices, message):
    with pytest.raises(TableError, match=message):
        fit(columns, **choices)


@pytest.mark.parametrize(
    ("content", "names", "rows"),
    [
        (",colour,y\n0,red,a\n1,blue,b\n2,red,a", ["column 1", "colour", "y"], 3),
        ("colour,y\nred,a\nblue,b\nred,a", ["colour", "y"], 3),
        ("red,a\nblue,b\nred,a", ["column 1", "column 2"], 3),
        ("1,,\n2,3,4\n5,6,7", ["column 1", "column 2", "column 3"], 3),
        ("x,x,X\n1,2,3", ["x", "x (2)", "X"], 1),
        ("By,Ann\n\nx,y\n1,2\n3,4\n5,6", ["x", "y"], 3),
        ("x\n1.5\n2.5", ["x"], 2),
    ],
)
def test_header_of_an_awkward_table(read, content, names, rows):
    table = read(content)
    assert (table.names, len(table)) == (names, rows)


def test_too_many_encoded_values(fit, monkeypatch):
    monkeypatch.setattr(preprocessing_module, "MAX_ENCODED_VALUES", 20)
    with pytest.raises(TableError, match="--ignore 'c', which takes 3"):
        fit({"x": [1, 2] * 3, "c": "abcabc", "y": "ababab"})


@pytest.fixture
def trained(fit):
    days = ["13/01/2024", "01/02/2024", "20/11/2024", "05/06/2023"]
    dataset = fit(
        {"size": ["0,5", "1,234", "2", "3"], "y": "abab", "c": "uvvu", "day": days}, target="y"
    )
    stored = json.loads(json.dumps(dataset.preprocessing.to_json()))
    return Preprocessing.from_json(stored), dataset.inputs


@pytest.mark.parametrize(
    "content",
    [
        "size;c;day\n1,234;v;01/02/2024",  # in doubt, but for the training file
        "Title\n\nDAY,extra, C ,Size\n2024-02-01,9,V,1.234",
        "1,234;b;v;01/02/2024",
        "1,234;v;01/02/2024",
    ],
)
def test_another_file_gives_the_same_inputs(read, trained, content):
    preprocessing, inputs = trained
    table = read(content, preprocessing.input_names)
    np.testing.assert_array_equal(preprocessing.transform(table, PLAIN), inputs[1:2])


def test_unseen_and_missing_values_are_reported(read, trained):
    table = read("size,c,day\n,w,2024-02-01\n1e140,u,", ["size", "c", "day"])
    inputs = trained[0].transform(table, PLAIN)
    assert np.isfinite(inputs).all()
    assert inputs[:, 1:3].tolist() == [[0, 0], [1, 0]]
    assert "Column 'c': 1 row with a category unseen in training ('w')." in table.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [("size,c\n1,u", "needs 'day'"), ("1,u\n2,v", "no header and 2 columns")],
)
def test_absent_column_is_named(read, trained, content, message):
    with pytest.raises(TableError, match=message):
        trained[0].transform(read(content), PLAIN)
