"""The first sheet of an Excel workbook, as the text that it would be exported as."""

import csv
import io
import itertools
import math
import warnings
import zipfile
from decimal import Decimal
from pathlib import Path
from typing import Any

from thermoflow.core.errors import InputError
from thermoflow.readers.text import MAX_BYTES

# A sheet's XML is about this many times longer than its numbers as text.
_MARKUP = 8
MOST_ROWS, MOST_COLUMNS = 2**20, 256


def is_workbook(path: Path) -> bool:
    return zipfile.is_zipfile(path)


def read_workbook(path: Path) -> str:
    """A line for each row, with tabs between its cells. A formula gives its saved value."""
    import openpyxl  # It is slow to load.

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MARKUP * MAX_BYTES:
                raise InputError(f"{path}: the workbook is too large; save the table on its own")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are of styles and other things that we skip.
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            texts = (_text(sheet) for sheet in sheets if sheet.sheet_state == "visible")
            return next(filter(str.strip, texts), "")
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its XML and zip readers raise.
        raise InputError(f"{path}: not a readable workbook; save it as .xlsx or .csv") from None


def _text(sheet: Any) -> str:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows = [
        [_written(cell) for cell in row[:MOST_COLUMNS]]
        for row in itertools.islice(sheet.iter_rows(values_only=True), MOST_ROWS)
    ]
    margin = min((next(i for i, c in enumerate(row) if c) for row in rows if any(row)), default=0)
    csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(
        row[margin:] if any(row) else [] for row in rows
    )
    return text.getvalue()


def _written(cell: object) -> str:
    """A number has no decimal mark, so it tells nothing of those in cells that hold text."""
    if isinstance(cell, float) and math.isfinite(cell):
        number = Decimal(repr(cell))
        exponent = int(number.as_tuple().exponent)
        return f"{number.scaleb(-exponent):f}e{exponent}"
    return "" if cell is None else " ".join(str(cell).split())
