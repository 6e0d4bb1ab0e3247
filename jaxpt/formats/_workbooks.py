"""Excel workbooks, turned into the CSV that the table readers take."""

import csv
import io
import re
import warnings

from jaxpt._checks import require_memory
from jaxpt.formats._source import Source, optional_library, refused_as


def workbook_to_csv(source: Source) -> bytes:
    """Return the first visible sheet that has numbers. Its rows keep their numbers."""
    openpyxl = optional_library("openpyxl", "an .xlsx workbook")
    data, sheets = io.BytesIO(source.whole()), {}
    with refused_as("it is a damaged .xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles
        for sheet in openpyxl.load_workbook(data, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # or every row is padded to the size that the file claims
            writer = csv.writer(text := io.StringIO(), lineterminator="\n")
            for number, row in enumerate(sheet.iter_rows(values_only=True)):
                if number > 2**20:
                    raise ValueError("a row lies beyond a sheet's limit of 1,048,576")
                writer.writerow(row)
                if number % 1024 == 1023:
                    require_memory(40 * text.tell(), "its sheet")
            if sheet.sheet_state == "visible" and text.getvalue().strip(',"\n'):
                sheets[sheet.title] = text.getvalue()
    titles = sorted(sheets, key=lambda title: not re.search(r"(?m),-?[\d.]+(,|$)", sheets[title]))
    if len(titles) > 1:
        first, *others = map(repr, titles)
        source.doubts.append(f"only the sheet {first} is read, not {', '.join(others)}")
    return sheets[titles[0]].encode() if titles else b""
