"""Read any table cell by cell, and account for every line that is not taken as data."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from vampjax.files.tables import cells, labels, lines, numbers
from vampjax.files.tables.lines import Line
from vampjax.files.tables.numbers import Row

# The header of a table whose rows are labelled leaves its first cell empty.
EMPTY_CORNER = re.compile(r' *(?:"")?([,;\t|])')
DECLARED_DELIMITER = re.compile(r'"?sep=([,;\t|])')
_ENDS_IN_NUMBER = re.compile(r'[ :][-+]?\d+[\s"]*$')


def _data_start(content: list[Line]) -> int:
    texts = ["", *(line.text for line in content), "0"]
    for index, (above, text, below) in enumerate(zip(texts, texts[1:], texts[2:], strict=False)):
        corner = EMPTY_CORNER.match(above)
        if corner and not EMPTY_CORNER.match(text) and corner[1] in text:
            if lines.starts_data(text) or lines.starts_data(text.rpartition(corner[1])[2]):
                return index
        elif text.strip() == '""' or (lines.starts_data(text) and re.search(r"[^\W\d_]{4}", text)):
            # An empty cell, or "1.5 T scan", is a damaged value unless a heading follows it.
            if lines.starts_data(below) or below.strip() == '""':
                return index
        elif lines.starts_data(text):
            return index
    raise ValueError("no row holds only numbers: remove any column of labels")


def _delimiter(headings: list[Line], body: list[Line]) -> str:
    for _, text in headings:
        if declared := DECLARED_DELIMITER.match(text):
            return declared[1]
    # Labels may hold any mark, so trust the header that announces them.
    for (_, header), (_, below) in itertools.pairwise([*headings[-1:], *body[:2]]):
        corner = EMPTY_CORNER.match(header)
        if corner and corner[1] != "\t" and corner[1] in below and not EMPTY_CORNER.match(below):
            return corner[1]
    return cells.find_delimiter(body)


def _trimmed(row: list[str], margin: int = 0) -> list[str]:
    end = len(row)
    while end > margin and not row[end - 1]:
        end -= 1
    return row[margin:end] if margin or end < len(row) else row


def _split(body: list[Line], header: list[str], delimiter: str) -> tuple[list[str], list[Row]]:
    """The header and the rows, without the empty columns around them."""
    rows = [Row(number, cells.split(text, delimiter)) for number, text in body]
    if len(header) == len(rows[0].cells):
        for column, name in enumerate(header):
            if (
                name
                and not any(any(row.cells[column : column + 1]) for row in rows)
                and all(header)
            ):
                raise ValueError(f"the column {name!r} is empty. Fill or remove it")
    margin = min(next((i for i, cell in enumerate(row) if cell), len(row)) for _, row in rows)
    rows = [Row(number, _trimmed(row, margin) or [""]) for number, row in rows]
    # A line such as "1 2 3;" ends in a mark that separates nothing.
    if delimiter in ";|" and all(len(row.cells) == 1 for row in rows):
        inner = [Line(number, row[0]) for number, row in rows]
        if any(numbers.parse(text) is None is numbers.parse(text, ",") for _, text in inner):
            delimiter = cells.find_delimiter(inner)
            rows = [Row(number, cells.split(text, delimiter) or [""]) for number, text in inner]
    return _trimmed(header, margin), rows


def _check_widths(rows: list[Row], last_unended_line: int) -> None:
    first_line, first = rows[0]
    for line, row in rows:
        if len(row) != len(first):
            is_cut = line == last_unended_line and len(row) < len(first)
            raise ValueError(
                f"line {line} has {len(row)} values and line {first_line} has {len(first)}: "
                f"{'the file is truncated, ' if is_cut else ''}a cell is empty, "
                "or the mark between columns also stands inside numbers"
            )


def heading_notes(
    headings: list[Line], delimiter: str, width: int, has_booleans: bool = False
) -> Iterator[str]:
    """Judge the headings that no line of plain words separates from the data."""
    for number, text in reversed(headings):
        row = _trimmed(cells.split(text, delimiter))
        words = [
            cell
            for cell in row
            if numbers.parse(cell.replace(",", ".")) is None
            or (cell.lower() in numbers.BOOLEANS and not has_booleans)
        ]
        values = len(row) - len(words)
        could_be_row = values > 0 and (len(row) == width or values == width > 1)
        # Spaces split "Scan 3" too, so there a number at the end proves little.
        is_title = delimiter == cells.SPACES and words[:1] == row[:1] and 2 * len(words) >= width
        if could_be_row and not is_title:
            raise ValueError(
                f"line {number} could be a heading or data: {text[:60]!r}. "
                "Correct it, or start it with # if it is a heading"
            )
        is_last = number == headings[-1].number
        could_be_value = width == 1 and (
            lines.is_mistyped_number(text) or (is_last and _ENDS_IN_NUMBER.search(text))
        )
        if not (could_be_row or could_be_value or lines.mentions_value(text)):
            return
        yield f"line {number} is skipped as a heading, though it holds a number: {text[:60]!r}"


def _gap_notes(skipped: list[Line], body: list[Line], width: int) -> Iterator[str]:
    """Judge the comments and empty rows that could stand for missing values."""
    first, last = body[0].number, body[-1].number
    is_double_spaced = all(b.number - a.number == 2 for a, b in itertools.pairwise(body))
    blanks_are_cells = width == 1 and not (is_double_spaced and len(body) > 2)
    gaps = []
    for number, text in skipped:
        is_inside = first < number < last
        if lines.may_be_error_cell(text) and first - 1 <= number <= last + 1:
            if is_inside or re.search(r"[,;\t| ][-+]?\d", text):
                raise ValueError(
                    f"line {number}: {text[:40]!r} could be a spreadsheet's error or a comment. "
                    "Correct it, or put a space after the # if it is a comment"
                )
            if text.strip("# "):
                yield f"line {number} is skipped as a comment, but could be an error cell: {text!r}"
        elif is_inside and lines.is_empty(text) and (text.strip() or blanks_are_cells):
            gaps.append(number)
    if gaps:
        others = f" and {len(gaps) - 1} more" if gaps[1:] else ""
        yield f"the empty line {gaps[0]}{others} within the data could be missing values; skipped"


def read_carefully(text: str) -> tuple[np.ndarray, list[str]]:
    """The table, and notes on skipped lines that the user should check."""
    content: list[Line] = []
    skipped: list[Line] = []
    for number, line in enumerate(lines.normalise(text).split("\n"), 1):
        is_skipped = lines.is_empty(line) or lines.is_comment(line)
        (skipped if is_skipped else content).append(Line(number, line))
    if not content:
        raise ValueError("no row holds only numbers: it is empty")
    start = _data_start(content)
    headings = content[:start]
    body = [Line(number, lines.without_remark(line)) for number, line in content[start:]]
    delimiter = _delimiter(headings, body)
    header = cells.split(headings[-1].text, delimiter) if headings else []
    header, rows = _split(body, header, delimiter)
    if labels.is_numbered_header(rows):
        header, rows, headings = rows[0].cells, rows[1:], []
    _check_widths(rows, last_unended_line=number)

    width = len(rows[0].cells)
    has_booleans = any(cell.lower() in numbers.BOOLEANS for cell in rows[0].cells)
    notes = list(heading_notes(headings, delimiter, width, has_booleans))
    notes += _gap_notes(skipped, body, width)
    is_first_quoted = all(re.match(r'\s*"[^"]*"[^"]+$', line.text) for line in body)
    if count := labels.label_columns(header, rows, is_first_quoted):
        notes += labels.doubts(rows, count)
        rows = [Row(line, row[count:]) for line, row in rows]
    if len(header) != width:
        labels.check_first_row(rows)
    if not count:
        notes += labels.index_notes(rows)
    cells.check_spaces(rows)
    return numbers.to_array(rows), [*notes, *numbers.point_notes(rows, delimiter)]
