"""Tables of numbers in text, as spreadsheets, pandas, R and people write them."""

from vampjax.files.tables.reader import read_table

__all__ = ["read_table"]
