"""Tell row and column labels from data: drop those that are marked, name those in doubt."""

import re
from collections.abc import Iterator, Sequence

from vampjax.files.tables.numbers import Row, is_integer, parse

_INDEX_NAME = re.compile(r"(?i)index|idx|id|row(name|id)?s?|nr?\.?|no\.?|unnamed: \d+|\.\.\.1")
# So many cells do not count up from 1 by chance.
_LONG_COUNT = 8


def counts(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Whether the cells are consecutive integers, written without a point."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in starts)


def is_numbered_header(rows: list[Row]) -> bool:
    """Whether the first row is pandas' ",0,1,2", rather than data with a missing first value."""
    first = rows[0].cells
    corner = next((i for i, cell in enumerate(first) if cell), 0)
    if corner == 0 or len(rows) == 1 or not counts(first[corner:]):
        return False
    labels = [cells[0] for _, cells in rows[1:]]
    return all(label and (is_integer(label) or parse(label) is None) for label in labels) or (
        len(first) > 3 and all(labels)
    )


def label_columns(header: list[str], rows: list[Row], is_first_quoted: bool) -> int:
    """How many leading columns the header marks as labels."""
    width = len(rows[0].cells)
    # R's write.table heads every column but the row names, which it quotes.
    if is_first_quoted and width > 1 and len(header) in (0, width - 1):
        return int(bool(header) or (len(rows) > 1 and counts([row.cells[0] for row in rows])))
    if len(header) != width:
        return 0
    count = next((i for i, name in enumerate(header) if name), 0)
    if not all(header[count:]):
        return 0
    while (
        count < width - 1
        and _INDEX_NAME.fullmatch(header[count])
        and len(rows) > 1
        and counts([row.cells[count] for row in rows])
    ):
        count += 1
    return count


def doubts(rows: list[Row], count: int) -> Iterator[str]:
    """Notes on label columns that hold fractions, and so could be data that lost its name."""
    for column in range(count):
        cells = (row.cells[column] for row in rows)
        if any(not is_integer(cell) and parse(cell.replace(",", ".")) for cell in cells):
            yield f"column {column + 1} has no name and is skipped as labels: name it if it is data"


def _has_no_integers(rows: Sequence[Sequence[str]]) -> bool:
    return not any(is_integer(cell) for cells in rows for cell in cells)


def check_first_row(rows: list[Row]) -> None:
    line, first = rows[0]
    if len(rows) == 1 or len(first) == 1 or not counts(first):
        return
    stands_out = _has_no_integers([row.cells for row in rows[1:]])
    if first[0] == "0":
        is_doubtful = len(first) > 2 or stands_out
    else:
        is_doubtful = len(first) >= _LONG_COUNT and stands_out
    if is_doubtful:
        raise ValueError(
            f"line {line} could be column numbers or data. Remove it (in pandas, header=False), "
            "or write it with decimal points if it is data"
        )


def index_notes(rows: list[Row]) -> Iterator[str]:
    """A column that counts is as likely a trend as an index, so it is kept."""
    column = [cells[0] for _, cells in rows]
    if len(rows) == 1 or len(rows[0].cells) == 1 or not counts(column):
        return
    if len(rows) > 2 or (column[0] == "0" and _has_no_integers([row.cells[1:] for row in rows])):
        yield (
            f"the first column is read as data, but counts from {column[0]} to {column[-1]} and "
            "could be an index. Remove it (in pandas, index=False), or write it with points"
        )
