"""Decode a table's text, and tell its lines apart: comments, headings and data."""

import codecs
import re
import unicodedata
from typing import NamedTuple

from vampjax.files.tables.numbers import BOOLEANS

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Typeset signs and spaces, and invisible marks that come with pasted text.
_PLAIN_FORMS = {
    "-": re.compile("[\u2010-\u2015\u2212\ufe63]"),
    "": re.compile("[\ufeff\x1a\u200b-\u200f\u202a-\u202e\u2060]"),
    "'": re.compile(r"’|(?<=\d)[\xa0\u2009\u202f](?=\d{3}(?!\d))"),
    " ": re.compile("[\xa0\u2000-\u200a\u202f\u3000\f\v]"),
    "\n": re.compile("\r\n?|[\x85\u2028\u2029]"),
}
_FULL_WIDTH = re.compile("[\uff01-\uff5e]+")
_MARGIN = r"""[\s"',;|]*"""
_CELL_END = r"""(?=["']?\s*(?:$|[,;\t|])|["']?\s+["']?[-+.]?\d)"""
# Spreadsheets write errors in their own language: #N/A, #NV, #WERT!, #ДЕЛ/0!.
_ERROR = r"#(?:[^\sa-z,;|#]+[!?]|[^\s,;|#]/[^\s,;|]{1,4}|NV|NA|YOK|HIÁNYZIK)|Err:\d+"
_MISSING = r"(?i:n/?a|n\.[ad]\.?|<na>|null|none|nil|missing|undefined)|ERROR|-{1,3}|\?+|\.|\*{1,3}"
_WORD_FOR_VALUE = rf"(?i:[-+]?(?:nan|inf|infinity|∞)|{'|'.join(BOOLEANS)})"
_STARTS_AS_WORD_FOR_VALUE = re.compile(
    rf"{_MARGIN}(?:{_ERROR}|{_MISSING}|{_WORD_FOR_VALUE}){_CELL_END}"
)
_STARTS_AS_NUMBER = re.compile(rf"{_MARGIN}(?:[^\w\s]{{1,3}} ?)?[-+.,]?\d")
_STARTS_AS_DATE = re.compile(rf"{_MARGIN}\d+(?:[-/]\d+[-/]|\.\d\d?\.|:)\d")
_STARTS_AS_TITLE = re.compile(rf"{_MARGIN}\(?\d+[.)]?[ -]?[^\W\d_][^,;\t|#%]*?[^\W\d_]{{3}}")
_MISTYPED_NUMBER = re.compile(rf"{_MARGIN}[^\W\d_]+\.? *(?:-?\d*\.\d+|-\d+(?:,\d+)?){_MARGIN}")
_BARE_MARK = r"#(?![-=*_]{2})[^\sa-z\d,;|][^\sa-z,;|]*"
_REMARK = re.compile(rf"(?<!#)(?!{_ERROR}|{_BARE_MARK}{_CELL_END})#.*|\s%\s*[^\W\d_].*")


class Line(NamedTuple):
    number: int
    text: str


def encoding_of(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:64]:
        is_big_endian = head[:64:2].count(0) > head[1:64:2].count(0)
        return "utf-16-be" if is_big_endian else "utf-16-le"
    return "utf-8-sig"


def decode(data: bytes) -> str:
    encoding = encoding_of(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise
        # Code pages agree on digits and signs, and the rest is only ever a heading.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def normalise(text: str) -> str:
    if text.isascii() and not any(mark in text for mark in "\x1a\f\v"):
        return text.replace("\r\n", "\n").replace("\r", "\n")
    text = _FULL_WIDTH.sub(lambda found: unicodedata.normalize("NFKC", found[0]), text)
    for plain, forms in _PLAIN_FORMS.items():
        text = forms.sub(plain, text)
    return text


def is_empty(text: str) -> bool:
    # pandas writes a lone missing value as "", which is a cell and not an empty row.
    return not text.strip(' \t,;|"') and text.strip() != '""'


def is_comment(text: str) -> bool:
    return text.lstrip().startswith(("#", "%")) and not _STARTS_AS_WORD_FOR_VALUE.match(text)


def may_be_error_cell(comment: str) -> bool:
    """Whether a comment has the form of a spreadsheet's error, in a language not known here."""
    return bool(re.match(rf"\s*{_BARE_MARK}{_CELL_END}", comment))


def without_remark(text: str) -> str:
    return _REMARK.sub("", text) if "#" in text or "%" in text else text


def starts_data(text: str) -> bool:
    """Whether a line opens with a value, be it sound, damaged or missing."""
    if _STARTS_AS_WORD_FOR_VALUE.match(text):
        # In "true,fitted" the first word is only a name.
        words = re.findall(r"""[^\s"',;|]+""", without_remark(text))
        is_all_values = all(map(_STARTS_AS_WORD_FOR_VALUE.match, words))
        return is_all_values or any(map(_STARTS_AS_NUMBER.match, words))
    is_title = _STARTS_AS_DATE.match(text) or _STARTS_AS_TITLE.match(text)
    return bool(_STARTS_AS_NUMBER.match(text)) and not is_title


def is_mistyped_number(text: str) -> bool:
    """Such as "O.5" or "about 1.5"."""
    return bool(_MISTYPED_NUMBER.fullmatch(text))


def mentions_value(heading: str) -> bool:
    """Whether a heading holds what could be a measurement, rather than a date or a name."""
    text = re.sub(r"\d+([-/.])\d+\1\d+|\d+(:\d+)+", "date", heading)
    opens_cell = rf"""(?:^|[,;\t|=])[\s"']*[^\w\s]{{0,3}}\d|^{_MARGIN}[^\0-\x7f]{{1,2}}\d"""
    return bool(re.search(rf"{opens_cell}|\d[.,]\d", text))
