"""Tables of numbers in CSV, as spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

MAX_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STARTS_AS_NUMBER = re.compile(r"""[\s"',;|]*[-+(]*(?:[.,]?\d|nan\b|inf\b)""", re.IGNORECASE)
# A spreadsheet's mark for a missing number, which must not pass for a heading or a comment.
_GAP = re.compile(r"""[\s"']*(?:#?[Nn]/[Aa]|NA|#[A-Z/0]+[!?])["']?\s*(?:[,;\t|]|$)""")
_Row = tuple[int, list[str]]


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:64]:
        is_big_endian = data[:64:2].count(0) > data[1:64:2].count(0)
        return data.decode("utf-16-be" if is_big_endian else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Code pages agree on digits and signs, and the rest is only ever a heading.
        return data.decode("latin-1")


def _number(text: str) -> float | complex:
    try:
        return float(text)
    except ValueError:
        # Without an imaginary part, brackets are an accountant's minus sign.
        if not re.search(r"[ij]\)?$", text):
            raise
        return complex(re.sub(r"i(?=\)?$)", "j", text.replace(" ", "")))


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not _GAP.match(line)


def _is_heading(line: str) -> bool:
    if _GAP.match(line):
        return False
    return not _STARTS_AS_NUMBER.match(line) or bool(
        re.search(r"[^\W\d_]{4}|\d[-/]\d+[-/]\d", line)
    )


def _has_bare_decimal_commas(lines: list[str]) -> bool:
    """One column of decimal commas looks like two of integers, but integers have no leading 0."""
    is_column = all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in lines)
    return is_column and any(re.search(r",0\d|^-0,|,\d+[eE]", line) for line in lines)


def _split(numbered: list[tuple[int, str]]) -> list[_Row]:
    numbers, lines = zip(*numbered, strict=True)
    stripped = [line.strip() for line in lines]
    delimiter = next((d for d in ";\t|" if any(d in line for line in stripped)), ",")
    if delimiter == "," and _has_bare_decimal_commas(stripped):
        cells = [[line] for line in stripped]
    elif delimiter == "," and not any("," in line for line in lines):
        cells = [line.replace('"', " ").split() for line in lines]
    else:
        cells = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    cells = [[cell.strip().strip("'") for cell in row] for row in cells]
    margin = min(next((i for i, cell in enumerate(row) if cell), len(row)) for row in cells)
    for row in cells:
        while row and not row[-1]:
            row.pop()
    return [(number, row[margin:]) for number, row in zip(numbers, cells, strict=True)]


def _decimal_mark(rows: list[_Row]) -> str:
    with_comma = [(line, cell) for line, row in rows for cell in row if "," in cell]
    if not with_comma or any(re.search(r",\d{3}\.", cell) for _, cell in with_comma):
        return "."
    if not all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", cell) for _, cell in with_comma):
        return ","
    line, cell = with_comma[0]
    raise ValueError(
        f"line {line}: the comma in {cell!r} could mark decimals or thousands. "
        "Save the numbers with decimal points and without grouping"
    )


def _parse(cell: str, decimal: str, line: int) -> float | complex:
    group, text = "," if decimal == "." else ".", cell
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group} '’]\d{{3}})+([{decimal}]\d*)?", cell):
        text = re.sub(f"[{group} '’]", "", cell)
    try:
        if group in text or "_" in text:
            raise ValueError
        return _number(text.replace(",", "."))
    except ValueError:
        problem = (
            f"{cell!r} is not a number with {decimal!r} for decimals" if cell else "a cell is empty"
        )
        raise ValueError(f"line {line}: {problem}. Correct or remove it") from None


def _table(text: str) -> np.ndarray:
    text = text.translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x1A: None})
    numbered = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t,;|"') and not _is_comment(line)
    ]
    start = next((i for i, (_, line) in enumerate(numbered) if not _is_heading(line)), None)
    if start is None:
        raise ValueError("no row holds only numbers: remove any column of labels")
    rows = _split(numbered[start:])
    first_line, first = rows[0]
    if len(rows) > 1 and len(first) > 2 and first == [str(i) for i in range(len(first))]:
        raise ValueError(
            f"line {first_line} could be column numbers or data. "
            "Remove it, or write it with decimal points if it is data"
        )
    for line, row in rows:
        if len(row) != len(first):
            raise ValueError(
                f"line {line} has {len(row)} values and line {first_line} has {len(first)}: "
                "the file is truncated, has an empty cell, or uses commas for decimals and columns"
            )
    decimal = _decimal_mark(rows)
    return np.array([[_parse(cell, decimal, line) for cell in row] for line, row in rows])


def read_table(path: Path) -> np.ndarray:
    """A 2-D array. Titles, headers, comments and empty rows are skipped."""
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"{path} is over the {MAX_BYTES >> 20} MiB limit for text: save it as .npy"
        )
    try:
        return _table(_decode(path.read_bytes()))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is truncated or is not text ({error.reason})") from error
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, {error}") from error
