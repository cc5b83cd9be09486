"""Check that a file is a table in text, and choose its reader."""

import csv
import re
import warnings
from pathlib import Path

import numpy as np

from vampjax.files import formats
from vampjax.files.tables.careful import read_carefully
from vampjax.files.tables.lines import decode
from vampjax.files.tables.quick import read_quickly

MAX_BYTES = 256 * 2**20


def _is_one_octave_matrix(path: Path) -> bool:
    """Octave's other types, and a second variable, would pass for rows of the table."""
    data = path.read_bytes()
    return data.count(b"# type: ") == 1 and bool(re.search(rb"# type: matrix\s+# rows", data))


def _text(path: Path) -> str:
    try:
        text = decode(path.read_bytes())
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is damaged or is not text ({error.reason})") from error
    if "\0" in text:
        raise ValueError(f"{path} is damaged or is not text (it holds zero bytes)")
    return text


def read_table(path: Path) -> np.ndarray:
    """A 2-D array, without titles, headers, comments, empty rows and marked labels."""
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"{path} is over the {MAX_BYTES >> 20} MiB limit for text: save it as .npy"
        )
    found = formats.identify(path)
    is_table = found in (None, formats.TEXT)
    if found and not (is_table or (found == formats.OCTAVE and _is_one_octave_matrix(path))):
        raise formats.wrong_format(path, found, "a table in text")
    if (table := read_quickly(path)) is not None:
        return table
    text = _text(path)
    try:
        table, notes = read_carefully(text)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, {error}") from error
    for note in notes:
        warnings.warn(f"{path}, {note}", stacklevel=2)
    return table
