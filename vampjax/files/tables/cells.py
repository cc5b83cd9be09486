"""Find what separates a table's cells, and split its lines."""

import csv
import re

from vampjax.files.tables.lines import Line
from vampjax.files.tables.numbers import Row, grouped

SPACES = " "
# The delimiter of a single column whose cells hold commas or spaces.
NOTHING = "\n"
COMMA_DECIMAL = re.compile(r"[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?")
# No integer is written with a leading 0, as -0 or with an exponent.
NOT_TWO_INTEGERS = re.compile(r"[, ]0\d|-0,|,\d+[eE]")
SPACED_NUMBER = re.compile(rf"(?:{grouped(' ')}|[-+]?\d{{1,3}})(?:[.,]\d+)?")
_QUOTED = re.compile(r'"[^"\n]*"')


def split(text: str, delimiter: str) -> list[str]:
    if delimiter == NOTHING:
        cells = [text.strip().strip('"')]
    elif '"' not in text:
        cells = text.split(None if delimiter == SPACES else delimiter)
    else:
        text = " ".join(text.split()) if delimiter == SPACES else text
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    if any(mark in text for mark in " \t'"):
        return [cell.strip().strip("'") for cell in cells]
    return cells


def _ambiguous_space(line: int, text: str) -> ValueError:
    return ValueError(
        f"line {line}: a space in {text.strip()!r} could separate values or thousands. "
        "Save the numbers without grouping, and with commas or tabs between them"
    )


def _spaces_or_thousands(lines: list[Line], texts: list[str]) -> str:
    """Spaces separate values, unless each line could be one number such as 1 234,5."""
    if not all(SPACED_NUMBER.fullmatch(text) for text in texts):
        return SPACES
    spaced = [line for line, text in zip(lines, texts, strict=True) if " " in text]
    if not spaced:
        return SPACES
    has_comma = any("," in text for text in texts)
    if len({text.count(" ") for text in texts}) > 1 and has_comma:
        return NOTHING
    if has_comma or any(map(NOT_TWO_INTEGERS.search, texts)):
        raise _ambiguous_space(*spaced[0])
    return SPACES


def find_delimiter(lines: list[Line]) -> str:
    texts = [_QUOTED.sub("q", text).strip() if '"' in text else text.strip() for _, text in lines]
    for delimiter in ";\t|":
        if any(delimiter in text.strip(delimiter + " ") for text in texts):
            return delimiter
    if any(text[:1] in ";|" or text[-1:] in ";|" for text in texts if text):
        return ";" if any(";" in text for text in texts) else "|"
    if not any("," in text for text in texts):
        is_complex_column = all(re.fullmatch(r"[^ ]+ [-+] [^ ]+[ijm]", text) for text in texts)
        return NOTHING if is_complex_column else _spaces_or_thousands(lines, texts)
    if all(map(COMMA_DECIMAL.fullmatch, texts)):
        return NOTHING if any(map(NOT_TWO_INTEGERS.search, texts)) else ","
    # With points for decimals, commas are free to separate.
    if any("." in text for text in texts) and not any(map(_has_spaced_values, texts)):
        return ","
    if any(" " in text and re.search(r"\d +[-+]?\d", text) for text in texts):
        return _spaces_or_thousands(lines, texts)
    return ","


def _has_spaced_values(text: str) -> bool:
    return " " in text and bool(re.search(r"[.,]\d+ +[-+]?\d+[.,]\d+[.,]|\.\d+ +[-+]?\d", text))


def check_spaces(rows: list[Row]) -> None:
    """Refuse "100 200 300;", in which nothing shows that the spaces set off thousands."""
    line, (first, *others) = rows[0]
    if " " not in first or not SPACED_NUMBER.fullmatch(first):
        return
    cells = [cell for _, row in rows for cell in row]
    has_fractions = any("," in cell or "." in cell for cell in cells)
    if len({cell.count(" ") for cell in cells}) == 1 and not (others and has_fractions):
        raise _ambiguous_space(line, first)
