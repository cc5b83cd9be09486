"""Stream a table of plain numbers through NumPy's parser, or leave it to the careful reader."""

import csv
import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from vampjax.files.tables import careful, cells, labels, lines
from vampjax.files.tables.lines import Line

_PLAIN_BYTES = b"0123456789+-.eE,; \t\n"
_CHUNK = 2**16
# A point that cannot set off thousands.
_DECIMAL_POINT = re.compile(r"\.(?!\d{3}(?![\deE]))|(?<!\d)0?\.|\d{4}\.")


class _Survey(NamedTuple):
    line_count: int
    doubtful_points: int  # that could set off thousands
    imaginary_units: int


def _headings(file: IO[str]) -> tuple[list[Line], Line] | None:
    """The headings, and the line below them. None if that takes judgement."""
    headings: list[Line] = []
    for number, raw in enumerate(iter(file.readline, ""), 1):
        text = lines.normalise(raw).removesuffix("\n")
        is_odd = "\n" in text or "\ufffd" in text[:3] or text.strip() == '""'
        if is_odd or lines.may_be_error_cell(text) or careful.DECLARED_DELIMITER.match(text):
            return None
        if lines.is_empty(text) or lines.is_comment(text):
            continue
        is_numbered = text[:1] in ",;" and labels.counts(text.split(text[0])[1:])
        if lines.starts_data(text) and not (is_numbered and not headings):
            return headings, Line(number, raw)
        headings.append(Line(number, text))
    return None


def _without_footer(chunk: str, before: str, file: IO[str]) -> str | None:
    """`chunk` up to its first comment, or None unless only plain comments follow to the end."""
    data = re.split("[#%]", chunk, maxsplit=1)[0]
    footer = lines.normalise(chunk[len(data) :] + file.read(_CHUNK)).split("\n")
    starts_line = (before + data).endswith("\n")
    is_plain = all(
        lines.is_comment(text) and not lines.may_be_error_cell(text) for text in footer if text
    )
    return data if starts_line and is_plain and not file.read(1) else None


def _survey(file: IO[str], first: str) -> _Survey | None:
    """Scan the data, and give up at any sign that it is more than plain numbers."""
    number_forms = cells.COMMA_DECIMAL, cells.SPACED_NUMBER
    may_be_one_number = any(form.fullmatch(first.strip()) for form in number_forms)
    may_be_one_number &= "," in first or " " in first.strip()
    chunk, overlap = first + file.read(_CHUNK), ""
    opening = re.split("[#%]", chunk, maxsplit=1)[0]
    has_decimal_point = "." in opening and _DECIMAL_POINT.search(opening, 0, opening.rfind("\n"))
    breaks = trailing_breaks = points = units = 0
    while chunk:
        if "#" in chunk or "%" in chunk:
            if (above := _without_footer(chunk, overlap, file)) is None:
                return None
            chunk = above
        others = chunk.encode().translate(None, _PLAIN_BYTES)
        if others.translate(None, b"ij()"):
            return None
        if may_be_one_number and cells.NOT_TWO_INTEGERS.search(overlap + chunk):
            return None
        data = chunk.rstrip()
        trailing_breaks = chunk.count("\n", len(data)) + (0 if data else trailing_breaks)
        breaks += chunk.count("\n")
        points += 0 if has_decimal_point else chunk.count(".")
        units += len(others.translate(None, b"()"))
        chunk, overlap = file.read(_CHUNK), chunk[-32:]
    return _Survey(breaks - trailing_breaks + 1, points, units)


def _counts_up(values: np.ndarray) -> bool:
    return bool((np.diff(values) == 1).all())


def _without_labels(
    table: np.ndarray, headings: list[Line], first: str, delimiter: str
) -> np.ndarray | None:
    """Drop pandas' default index, and leave anything else that could be labels."""
    starts_a_count = min(table.shape) > 1 and re.match(r"\s*[01][\s,;]", first)
    has_index = starts_a_count and _counts_up(table[:, 0])
    if headings and careful.EMPTY_CORNER.match(headings[-1].text):
        corner, *names = cells.split(headings[-1].text, delimiter)
        is_header = not corner and len(names) == table.shape[1] - 1 and all(names)
        return table[:, 1:] if has_index and is_header and not _counts_up(table[:, 1]) else None
    if has_index or (starts_a_count and _counts_up(table[0])):
        return None
    return None if any(careful.heading_notes(headings, delimiter, table.shape[1])) else table


def read_quickly(path: Path) -> np.ndarray | None:
    """The table, if the careful reader would give the same without a note. Otherwise None."""
    with path.open("rb") as raw:
        encoding = lines.encoding_of(raw.read(64))
    with path.open(encoding=encoding, errors="replace") as file:
        if (found := _headings(file)) is None:
            return None
        headings, (first_number, first) = found
        if (survey := _survey(file, first)) is None:
            return None
        delimiter = next((mark for mark in ";\t," if mark in first.strip()), None)
        file.seek(0)
        body: Iterable[str] = itertools.islice(
            file, first_number - 1, first_number - 1 + survey.line_count
        )
        is_terminated = bool(delimiter and first.rstrip(" \n").endswith(delimiter))
        is_terminated &= delimiter == "\t" or "\t" not in first
        if is_terminated:
            body = (line.rstrip(f"{delimiter} \n") for line in body)
        try:
            table = np.loadtxt(
                (line.replace("i", "j") for line in body) if survey.imaginary_units else body,
                complex if survey.imaginary_units else float,
                comments=None,
                delimiter=delimiter,
                ndmin=2,
            )
            has_gaps = (table.shape[1] == 1 or is_terminated) and len(table) < survey.line_count
            is_mixed = {survey.doubtful_points, survey.imaginary_units} - {0, table.size}
            if has_gaps or is_mixed:
                return None
            if is_terminated and headings:
                names = cells.split(headings[-1].text, delimiter or cells.SPACES)
                if any(names[table.shape[1] :]):  # of a column that is empty
                    return None
            return _without_labels(table, headings, first, delimiter or cells.SPACES)
        except (ValueError, csv.Error):
            return None
