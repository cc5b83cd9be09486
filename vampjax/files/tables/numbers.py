"""Turn cells into numbers, whichever marks they use for decimals and thousands."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

BOOLEANS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero"), 1.0),
    **dict.fromkeys(("false", "falsch", "faux", "falso"), 0.0),
}
_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|nan)"
_COMPLEX = re.compile(rf"(?:[-+]?{_REAL} *(?:[-+]|\+-) *|[-+]?){_REAL}(?:[ij]|im)")


class Row(NamedTuple):
    line: int
    cells: list[str]


def grouped(marks: str) -> str:
    """The pattern of an integer whose thousands are set off by one of `marks`."""
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"


def is_integer(cell: str) -> bool:
    return cell.lstrip("+-").isdecimal()


def _cells_with(mark: str, rows: list[Row]) -> Iterator[tuple[int, str]]:
    return ((line, cell) for line, cells in rows for cell in cells if mark in cell)


def _shows_decimals(mark: str, rows: list[Row]) -> bool:
    """Whether some cell has `mark` where no thousands separator could stand."""
    as_group = re.compile(rf"{grouped(mark)}(?:(?!\{mark})[.,]\d*)?")
    return any(not as_group.fullmatch(cell) for _, cell in _cells_with(mark, rows))


def _decimal_mark(rows: list[Row]) -> str:
    if commas := list(_cells_with(",", rows)):
        if _shows_decimals(",", rows):
            return ","
        if _shows_decimals(".", rows) or any(cell.count(",") > 1 for _, cell in commas):
            return "."
        line, cell = commas[0]
        raise ValueError(
            f"line {line}: the comma in {cell!r} could mark decimals or thousands. "
            "Save the numbers with decimal points and without grouping"
        )
    is_grouped = any(cell.count(".") > 1 for _, cell in _cells_with(".", rows))
    return "," if is_grouped and not _shows_decimals(".", rows) else "."


def point_notes(rows: list[Row], delimiter: str) -> Iterator[str]:
    """Name the first point that is read as a decimal one, but could set off thousands."""
    if _shows_decimals(".", rows) or _decimal_mark(rows) == ",":
        return
    # Where points set off thousands, spreadsheets put neither commas nor spaces between columns.
    if delimiter in ", " and len(rows[0].cells) > 1:
        return
    # A format that writes 987 would not write 1.250, unless that means 1250.
    integers = [cell for _, cells in rows for cell in cells if is_integer(cell)]
    if integers and all(abs(int(cell)) < 1000 for cell in integers):
        for line, cell in _cells_with(".", rows):
            if cell.endswith("0") or delimiter == ";":
                yield f"line {line}: the point in {cell!r} could mark thousands, not decimals"
                return


def parse(cell: str, decimal: str = ".") -> float | complex | None:
    """The value of one cell, or None if it has none."""
    group, text = "," if decimal == "." else ".", cell.lower()
    if text in BOOLEANS:
        return BOOLEANS[text]
    if re.fullmatch(rf"""{grouped(group + " '")}(?:[{decimal}]\d*)?""", text):
        text = re.sub(f"[{group} ']", "", text)
    if group in text or "_" in text:
        return None
    # Fortran writes its exponents with a D.
    text = re.sub(r"(?<=[\d.])d(?=[-+]\d)", "e", text.replace(",", "."))
    try:
        return float(text)
    except ValueError:
        # Without an imaginary part, brackets are an accountant's minus sign.
        text = text[1:-1].strip() if text.startswith("(") and text.endswith(")") else text
        if not _COMPLEX.fullmatch(text):
            return None
        return complex(re.sub(r"im?$", "j", text.replace(" ", "").replace("+-", "-")))


def _row_values(row: Row, decimal: str) -> np.ndarray:
    text = "\n".join(row.cells)
    if "_" not in text and ("," if decimal == "." else ".") not in text:
        try:
            return np.array(text.replace(",", ".").split("\n"), float)
        except ValueError:
            pass
    values = [parse(cell, decimal) for cell in row.cells]
    if None in values:
        cell = row.cells[values.index(None)]
        shown = repr(cell if len(cell) <= 40 else cell[:40] + "…")
        problem = f"{shown} is not a number with {decimal!r} for decimals"
        raise ValueError(
            f"line {row.line}: {problem if cell else 'a cell is empty'}. Correct or remove it"
        )
    return np.array(values)


def _check_booleans(rows: list[Row]) -> None:
    """A column headed "true" must not gain a 1."""
    for column, cell in enumerate(rows[0].cells):
        is_boolean = cell.lower() in BOOLEANS
        if is_boolean and any(cells[column].lower() not in BOOLEANS for _, cells in rows):
            raise ValueError(
                f"line {rows[0].line}: {cell!r} above numbers could be a heading or a value. "
                "Rename it, or write it as 1 or 0"
            )


def to_array(rows: list[Row]) -> np.ndarray:
    decimal = _decimal_mark(rows)
    values = np.array([_row_values(row, decimal) for row in rows])
    _check_booleans(rows)
    return values
