"""Cells that are not numbers: which is the first, and how to read the file so that it is."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ghmm._common.types import Floats

INDEX_ADVICE = (
    "If it labels the rows, make it the index (set_index, or index_col in read_csv), or drop it."
)
_SEPARATORS = ";\t|,"
# Patterns of a whole cell, and the arguments of read_csv that suit them. The first match counts.
_SPELLINGS = (
    (r"[1-9]\d{0,2},\d{3}", 'thousands="," or, if that comma is a decimal mark, decimal=","'),
    (r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?", 'thousands=","'),
    (r"\d*,\d+([eE][-+]?\d+)?", 'decimal=","'),
    (r"\d{1,3}(\.\d{3})*(,\d+)?", 'decimal=",", thousands="."'),
    (r"\d{1,3}( \d{3})*(,\d+)", 'decimal=",", thousands=" "'),
    (r"\d{1,3}( \d{3})*(\.\d+)?", 'thousands=" "'),
    (r"\d{1,3}('\d{3})*(\.\d+)?", 'thousands="\'"'),
)
# A header, with its titles and units, has no more rows than this.
_HEADER_ROWS = 10


class NotNumericError(ValueError, TypeError):
    """A cell or column does not hold numbers."""


def missing_marks() -> tuple[object, ...]:
    return None, np.ma.masked, getattr(nw.dependencies.get_pandas(), "NA", None)


def read_objects(columns: Mapping[str, Sequence[Any]], first_row: int = 0) -> list[Floats]:
    """Convert columns of Python objects, keyed by how a message should name them.

    Text is refused even if it reads as a number: "1.000" is ambiguous.
    """
    missing, converted = missing_marks(), []
    for where, cells in columns.items():
        values = np.empty(len(cells))
        for i, cell in enumerate(cells):
            if isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
                try:
                    values[i] = cell
                except (OverflowError, ValueError):
                    raise ValueError(
                        f"X has a number that no float can hold in row {first_row + i}, {where}. "
                        "Rescale the column, or mark the cell as missing with NaN."
                    ) from None
            elif any(cell is mark for mark in missing):
                values[i] = np.nan
            elif isinstance(cell, str | bytes):
                raise NotNumericError(_describe_text(columns, first_row))
            else:
                raise NotNumericError(
                    f"X has a {type(cell).__name__} in row {first_row + i}, {where}: {cell!r}. "
                    "Each cell of this argument must be neither a string nor a date, but a number. "
                    + INDEX_ADVICE
                )
        converted.append(values)
    return converted


def separator_advice(line: str) -> str | None:
    """Return the remedy if this label or cell looks like a whole line of a file."""
    found = [mark for mark in _SEPARATORS if mark in line]
    if found:
        return f"The columns were not split: pass sep={found[0]!r} to read_csv."
    if sum(map(is_number, line.split())) > 1:
        return r'The columns were not split: pass sep=r"\s+" to read_csv.'
    return None


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _describe_text(columns: Mapping[str, Sequence[Any]], first_row: int) -> str:
    # One stray cell makes read_csv leave its whole column as text, so most text is innocent.
    texts = {where: _texts(cells) for where, cells in columns.items()}
    odd = {
        where: {i: text for i, text in found.items() if not is_number(text)}
        for where, found in texts.items()
    }
    culprits = {
        where: found for where, found in (odd if any(odd.values()) else texts).items() if found
    }
    where = min(culprits, key=lambda where: min(culprits[where]))
    row = min(culprits[where])
    if odd[where]:
        remedy = _remedy(odd, where, len(columns[where]))
    else:
        remedy = f"If these are numbers stored as text, use X.astype(float). {INDEX_ADVICE}"
    return f"X has text in row {first_row + row}, {where}: {culprits[where][row][:60]!r}. {remedy}"


def _texts(cells: Sequence[Any]) -> dict[int, str]:
    return {
        i: cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
        for i, cell in enumerate(cells)
        if isinstance(cell, str | bytes)
    }


def _remedy(odd: Mapping[str, Mapping[int, str]], where: str, n_rows: int) -> str:
    """Say what to do about a column's first cell that is not a number."""
    row = min(odd[where])
    cell, texts = odd[where][row], list(dict.fromkeys(odd[where].values()))
    numeric = [text.strip().lstrip("+-") for text in texts if re.search(r"\d", text)]
    if re.search(r"\d", cell):
        for pattern, arguments in _SPELLINGS:
            if all(re.fullmatch(pattern, text) for text in numeric):
                return f"If that is a number, pass {arguments} to read_csv."
    if re.fullmatch(r"[\u2212\u2013][\d.,]+|\([\d.,]+\)|[\d.,]+-", cell.strip()):
        return "If that is a negative number, give it a leading '-' with read_csv's converters."
    everywhere = len(odd[where]) > 0.9 * n_rows
    fields = re.split(rf"[{_SEPARATORS}\s]", cell)
    advice = separator_advice(cell)
    if advice and (sum(map(is_number, fields)) > 1 or re.search(r"[;\t|]", cell)):
        return advice
    # A line of names has a different word in each column, where a missing row repeats one.
    line = [found[row] for found in odd.values() if row in found]
    if len(line) == len(odd) > 1 and any(map(str.isalpha, "".join(line))) and not everywhere:
        if row < _HEADER_ROWS:
            return (
                "If that row belongs to the header, tell read_csv which line has the names "
                "(header) or which to leave out (skiprows); if it marks missing cells, na_values."
            )
        if len(set(line)) > 1:
            return "If that row repeats the header or is a footer, leave it out (skiprows)."
    decorated = re.fullmatch(r"\W{1,3}[\d.,\s]+\)?|[-+]?[\d.,\s]+\D{1,6}", cell.strip())
    if everywhere and not decorated and any(map(str.isalnum, cell)):
        return INDEX_ADVICE
    marks = ", ".join(map(repr, texts[: 1 if numeric else 8]))
    advice = f"If that marks a missing cell, pass na_values=[{marks}] to read_csv."
    if re.search(r"\d", cell):
        advice += " If it is a number with a unit or symbol, strip that with converters."
    return advice
