"""Tables as pandas, R, spreadsheets and people write them: the right values, or a refusal."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from vampjax import files
from vampjax.files.tables.careful import read_carefully
from vampjax.files.tables.quick import read_quickly

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Y = [[-0.5], [1.25], [3]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return files.read_array(tmp_path / "table.csv")

    return read


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def tables(count, seed):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        values = rng.standard_normal(rng.integers((2, 1), 7)) * pick(rng, 1e-7, 1, 300, 1e6)
        yield rng, pick(rng, values, values.round(2), values.round().astype(int), values > 0)


def assert_right_or_doubted(read, text, values, doubt, encoding="utf-8"):
    try:
        found = read(text, encoding)
    except (ValueError, UserWarning) as error:
        if not any(words in str(error) for words in doubt):
            raise AssertionError(text) from error
        return False
    assert_array_equal(found, values, err_msg=text)
    assert found.shape == values.shape, text
    return True


def test_pandas_tables(read):
    right = []
    for rng, values in tables(200, 0):
        rows, columns = values.shape
        names = pick(rng, None, [f"ch {i} (V)" for i in range(columns)])
        labels = (
            [f"row {i}" for i in range(rows)],
            pd.date_range("2024-01-01", periods=rows, freq="h"),
        )
        index = pick(rng, None, None, rng.permutation(50)[:rows], *labels)
        separator, decimal = pick(rng, ",.", ";,", "\t.", ";.", "|.")
        has_index = names is None or rng.random() < 0.7
        text = pd.DataFrame(values, index, names).to_csv(
            sep=separator, decimal=decimal, index=has_index, lineterminator=pick(rng, "\n", "\r\n")
        )
        is_bare_column = columns == 1 and decimal == "," and not has_index
        if not is_bare_column:
            right.append(assert_right_or_doubted(read, text, values, ("could be", "could mark")))
    assert np.mean(right) > 0.97


def test_pandas_labels_without_a_mark_are_never_taken_for_data(read):
    for _, values in tables(40, 1):
        frame = pd.DataFrame(values * 1.0)
        for text in (frame.to_csv(header=False), frame.rename_axis("sample").to_csv()):
            assert_right_or_doubted(read, text, values, ["could be"])
        if values.shape[1] > 1:
            assert_right_or_doubted(read, frame.to_csv(index=False), values, ["column numbers"])


def test_pandas_tables_that_were_saved_twice_or_have_two_indices(read):
    frame = pd.DataFrame([[1.5, 2.0], [4.0, 5.5], [7.0, 8.0]], columns=["a", "b"])
    for again in (
        pd.read_csv(io.StringIO(frame.to_csv())),
        frame.reset_index(),
        frame.set_axis(pd.MultiIndex.from_tuples([(0, 0), (0, 1), (1, 0)])),
    ):
        assert_array_equal(read(again.to_csv()), frame)


def as_r_writes(values, separator, decimal, corner, has_header):
    def cell(value):
        return str(value).upper() if isinstance(value, bool) else f"{value:.17g}"

    header = [corner] * bool(corner) + [f'"V{i + 1}"' for i in range(values.shape[1])]
    body = [
        [f'"{i}"', *(cell(value).replace(".", decimal) for value in row)]
        for i, row in enumerate(values.tolist(), 1)
    ]
    return "".join(separator.join(row) + "\n" for row in [header] * has_header + body)


def test_r_tables(read):
    styles = [",", ".", '""'], [";", ",", '""'], [" ", ".", ""], ["\t", ".", ""], [",", ".", ""]
    for rng, values in tables(150, 2):
        separator, decimal, corner = pick(rng, *styles)
        text = as_r_writes(values, separator, decimal, corner, bool(corner) or rng.random() < 0.7)
        assert assert_right_or_doubted(read, text, values, ())


def test_spreadsheet_tables(read):
    right = []
    for rng, values in tables(250, 3):
        values = np.round(values * 1.0, 2)
        separator, decimal, group = pick(rng, ",.,", ";,.", ";,\xa0", ";, ", ";.’", "\t,.", "\t.,")
        marks = str.maketrans({".": decimal, ",": pick(rng, "", group), "-": pick(rng, "-", "–")})
        rows = [[f"{value:,.2f}".translate(marks) for value in row] for row in values]
        width, margin = values.shape[1], [""] * rng.integers(2)
        if rng.random() < 0.5:
            rows = [["Größe"] + [""] * (width - 1), [""] * width, ["µV"] * width, *rows]
        text = io.StringIO()
        csv.writer(text, delimiter=separator).writerows(margin + row for row in rows)
        if width > 1 or separator == "," or "," not in decimal + group:
            encoding = pick(rng, "utf-8", "utf-8-sig", "utf-16", "cp1252")
            right.append(
                assert_right_or_doubted(read, text.getvalue(), values, ["could"], encoding)
            )
    assert np.mean(right) > 0.97


def test_a_damaged_cell_is_never_passed_over(read):
    damaged = ["#NV", "#N/A", "#WERT!", "#¡DIV/0!", "#ДЕЛ/0!", "#NAME?", "Err:502", "NA", "NULL"]
    damaged += ["None", "-", "?", "nan", "-Inf", "1.#INF", "ERROR"]
    damaged += ["<0.5", "0.5 volts", "$2", "O.5", "about -1.5", "5%"]
    for cell in damaged:
        for shape, separator in (((3, 1), ","), ((3, 3), ","), ((3, 3), " "), ((3, 2), ";")):
            for row, column in ((0, 0), (0, -1), (1, 0), (2, 0), (2, -1)):
                table = np.full(shape, "7.5", object)
                table[row, column] = cell
                with pytest.raises((ValueError, UserWarning), match=r"line \d|NaN"):
                    read("\n".join(map(separator.join, table)) + "\n")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("–0.5\n1.25\n3\n", Y),
        ("‐0.5 # first\n1.25#second\n3 % third\n", Y),
        ("2024-03-01 12:00\nRun 3\n-----\ny (mV)\n-0.5\n1.25\n3", Y),
        ("gain,2.5\ny\n-0.5\n1.25\n3", Y),
        ("-0.5\r\r\n1.25\r\r\n3\r\r\n", Y),
        ("-5.0D-01\n1.25D+00\n3.0D+00\n", Y),
        ("sep=;\n-0,5\n1,25\n3\n", Y),
        ("1.5 T scan\nVersion 1.2\ny\n－０．５\n1.25\n3\n", Y),
        ("error,true\n5,6\n", [[5, 6]]),
        ("True\nFALSE\n", [[1], [0]]),
        ("101,5 202,25 303,75\n", [[101.5, 202.25, 303.75]]),
        ("100 200 300\n", [[100, 200, 300]]),
        ("1 2 3;\n4 5 6;\n", [[1, 2, 3], [4, 5, 6]]),
        ("1 234,5\n17,25\n", [[1234.5], [17.25]]),
        ("1\xa0234\n5\u202f678\n", [[1234], [5678]]),
        ("1.234.567;1.500\n", [[1234567, 1500]]),
        ("1,234.5 2,345.5\n", [[1234.5, 2345.5]]),
        ("1.250,2.500\n", [[1.25, 2.5]]),
        ("1.500,0\n0,2.250\n", [[1.5, 0], [0, 2.25]]),
        ("#---\n-0.5\n#===\n1.25\n3\n", Y),
        ("1+2i,3-0.5i\n", [[1 + 2j, 3 - 0.5j]]),
        (" (1+2j)  (3+-0.5j)\n", [[1 + 2j, 3 - 0.5j]]),
        ("# name: A\n# type: matrix\n# rows: 1\n# columns: 2\n 5 6\n", [[5, 6]]),
    ],
)
def test_typed_tables(read, text, values):
    assert read(text).tolist() == values


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("100 200 300;\n", "values or thousands"),
        ("100 200;300 400\n", "values or thousands"),
        ("1 234,5\n2 345,25\n", "values or thousands"),
        ("1 050\n2 300\n", "values or thousands"),
        ("oops,2.5\n3,4\n", "line 1 could be a heading or data"),
        ("oops,True\nFalse,True\n", "line 1 could be a heading or data"),
        (",2.5,3\n4,5,6\n", "line 1: a cell is empty"),
        ('1.5\n""\n3\n', "line 2: a cell is empty"),
        ("a,b\n1.5,\n3,\n", "column 'b' is empty"),
        ("1\n#SAKNAS\n3\n", "line 2: '#SAKNAS' could be"),
        ("true\n0.5\n", "heading or a value"),
        ("1;2 3j\n", "not a number"),
        ("%%MatrixMarket matrix coordinate\n2 2 1\n1 1 5\n", "Matrix Market"),
        ("# name: A\n# type: sparse matrix\n# nnz: 1\n1 1 5\n", "Octave.*save -v7"),
    ],
)
def test_doubtful_tables_are_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "gain,2.5\n-0.5\n1.25\n3",
        "Exposure 0.5\n-0.5\n1.25\n3",
        "7 counts\n-0.5\n1.25\n3",
        "counts\nabout 1200\n-0.5\n1.25\n3",
        "-0.5\n\n1.25\n3",
        "-0.5\n1.25\n3\n#END",
    ],
)
def test_a_skipped_line_that_could_hold_data_is_named(read, text):
    with pytest.warns(UserWarning, match=r"line \d"):
        assert read(text).tolist() == Y


def test_a_skipped_column_that_could_hold_data_is_named(read):
    with pytest.warns(UserWarning, match="column 1 has no name"):
        assert read(",y\n0.1,-0.5\n0.2,1.25\n0.3,3\n").tolist() == Y


@pytest.mark.parametrize(
    ("text", "values", "doubt"),
    [
        ("t,a\n1,.5\n2,.1\n3,.3\n", [[1, 0.5], [2, 0.1], [3, 0.3]], "could be an index"),
        ("1.250\n987\n", [[1.25], [987]], "could mark thousands"),
    ],
)
def test_a_table_that_is_right_as_it_stands_is_read_and_its_doubt_named(read, text, values, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert read(text).tolist() == values


def test_only_a_cut_table_is_called_truncated(read):
    with pytest.raises(ValueError, match="truncated"):
        read("5,2,3\n4,5")
    with pytest.raises(ValueError, match="line 2 has 2 values") as refusal:
        read("5,2,3\n4,5\n6,7,8\n")
    assert "is truncated" not in str(refusal.value)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", ", "])
@pytest.mark.parametrize("shape", [(1, 4000), (4000, 1), (80, 50)])
def test_clean_tables_are_streamed(tmp_path, delimiter, shape):
    path, values = tmp_path / "A.csv", np.random.default_rng(0).standard_normal(shape)
    np.savetxt(path, values, delimiter=delimiter, header="left,right", comments="", newline="\r\n")
    assert_array_equal(read_quickly(path), values)


@pytest.mark.parametrize("ending", ["\n", ",\n", ",,\r\n"])
@pytest.mark.parametrize("shape", [(3, 1), (800, 5)])
def test_footers_and_trailing_separators_are_streamed(tmp_path, ending, shape):
    path, values = tmp_path / "A.csv", np.random.default_rng(0).standard_normal(shape)
    rows = (",".join(map(str, row)) + ending for row in values)
    path.write_bytes("".join([*rows, "# gain 2.5, in µV\n\n% end\n"]).encode())
    assert_array_equal(read_quickly(path), values)


@pytest.mark.slow
def test_the_quick_reader_never_differs_from_the_careful_one(tmp_path):
    rng, path, agreed = np.random.default_rng(4), tmp_path / "A.csv", 0
    cells = ["0", "1", "2", "05", "-0", "250", "1.250", "1.234"]
    cells += ["0.5", "3e2", "-7", "050", "", "1+2i", "(3)"]
    for _ in range(3000):
        table = rng.choice(rng.choice(cells, 3), rng.integers(1, 4, 2))
        delimiter = pick(rng, ",", ";", " ", "\t", ", ")
        text = pick(
            rng, "", "", "a,b\n", ",a\n", "# c\n", "a 1\n", ",0\n", ";0;1\n", "index;a\n", '"a"\n'
        )
        end = pick(rng, "", "", delimiter, 2 * delimiter)
        text += "".join(delimiter.join(row) + end + pick(rng, *"\n" * 8, "\n\n") for row in table)
        text += pick(rng, "", "", "", "# 0.5\n", "% c", "#N/A\n", "#ABC\n", "# c\n1\n", ",\n# c")
        path.write_text(text)
        quick = read_quickly(path)
        if quick is not None:
            careful, notes = read_carefully(text)
            assert (quick.tolist(), []) == (careful.tolist(), notes), text
            agreed += 1
    assert agreed > 300
