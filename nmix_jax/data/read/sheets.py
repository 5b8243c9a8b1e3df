"""The cells of a workbook's sheets, in any of three formats.

calamine reads xlsx and ods, but gives an error such as #REF! as an empty cell, which would pass for a visit not made.
Errors, formulas that were never calculated and merged cells are therefore sought in the XML. An xls file has none, so
xlrd reads it.
"""

import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from xml.etree import ElementTree

from nmix_jax.errors import InputError

_SPARSE_CELLS = 2 * 10**7
"""The most cells, empty or not, in the smallest block from A1 that holds a mostly empty sheet."""


@dataclass
class Sheet:
    """Places are (row, column), counted from 0.

    Attributes:
        rows: The values from A1 on, with "" for an empty cell. All are equally long.
        merged: The place of each cell that is merged downwards, and the last row that it covers.
        errors: The text of the cells that hold errors, by place.
        problem: Why it cannot be read, to follow its name in a message.
    """

    rows: list[list[object]] = field(default_factory=list)
    merged: list[tuple[int, int, int]] = field(default_factory=list)
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    problem: str = ""

    def holding(self, rows: list[list[object]]) -> "Sheet":
        """This sheet with its values, and the errors among them."""
        height = max([len(rows), *(row + 1 for row, _ in self.errors)])
        width = max([len(rows[0]) if rows else 0, *(column + 1 for _, column in self.errors)])
        if self.errors:
            rows = [row + [""] * (width - len(row)) for row in rows + [[] for _ in range(height - len(rows))]]
        for (row, column), text in self.errors.items():
            rows[row][column] = text
        self.rows = rows
        return self


Sheets = dict[str, Callable[[], Sheet]]
"""By title. Each is read when it is first called for."""


def _cell_name(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row + 1}"


def _column(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0) - 1


def _uncalculated(cell: str) -> str:
    return (
        f"has a formula that has never been calculated: see Cell {cell}. Open the file in a spreadsheet program and "
        "save it."
    )


def _too_sparse(height: int, width: int, filled: int) -> str:
    if height * width <= max(_SPARSE_CELLS, 5 * filled):
        return ""
    return f"is mostly empty, yet reaches to {_cell_name(height - 1, width - 1)}. Delete the stray cells."


def xlsx_sheets(data: bytes, archive: zipfile.ZipFile) -> Sheets:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links if link.get("Type", "").endswith("worksheet")}

    def read(title: str, target: str) -> Sheet:
        sheet = _xlsx_marks(archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")))
        if sheet.problem.startswith("is mostly empty"):
            return sheet
        return sheet.holding(book.get_sheet_by_name(title).to_python(skip_empty_area=False))  # type: ignore[arg-type]

    sheets: Sheets = {}
    for entry in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in entry.attrib.items() if key.endswith("}id"))
        if link in targets:
            title = entry.attrib["name"]
            sheets[title] = functools.cache(functools.partial(read, title, targets[link]))
    return sheets


def _xlsx_marks(markup: bytes) -> Sheet:
    """All but the values."""
    far = re.findall(rb' r="([A-Z]{2,}|[A-Z](?=\d{7}))(\d+)"[^>]*(?<!/)>', markup)
    last = re.findall(rb' r="[A-Z]+(\d+)"', markup[max(markup.rfind(b"c></") - 2000, 0) :][:2000])
    height = max(map(int, [*last, *(row for _, row in far)]), default=0)
    width = max((_column(letters) + 1 for letters in {letters for letters, _ in far}), default=0)
    sheet = Sheet(problem=_too_sparse(height, max(width, 26 if far else 0), markup.count(b"c><")))
    uncalculated = rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
    if not sheet.problem and b"><f" in markup and (pending := re.search(uncalculated, markup)):
        sheet.problem = _uncalculated(pending[1].decode())
    for error in re.finditer(rb' t="e"', markup):
        cell = markup[markup.rfind(b"<", 0, error.start()) : markup.find(b"c>", error.end())]
        place = re.search(rb' r="([A-Z]+)(\d+)"', cell)
        text = re.search(rb"v>([^<]+)<", cell)
        if place is None:
            sheet.problem = "has a cell with an error. Correct or empty it."
        else:
            sheet.errors[int(place[2]) - 1, _column(place[1])] = text[1].decode() if text else "#ERROR"
    for letters, top, bottom in re.findall(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):\1(\d{1,7})"', markup):
        sheet.merged.append((int(top) - 1, _column(letters), int(bottom) - 1))
    return sheet


def ods_sheets(data: bytes, archive: zipfile.ZipFile, file: str) -> Sheets:
    from python_calamine import CalamineWorkbook

    content = ElementTree.fromstring(archive.read("content.xml"))
    marks = {_plain(table)["name"]: _ods_marks(table) for table in content.iterfind(".//{*}spreadsheet/{*}table")}
    for title, sheet in marks.items():  # calamine lays out every sheet as it opens the file.
        if sheet.problem.startswith("is mostly empty"):
            raise InputError(f"Sheet {title!r} of {file} {sheet.problem}")
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def read(title: str) -> Sheet:
        return marks[title].holding(book.get_sheet_by_name(title).to_python(skip_empty_area=False))  # type: ignore[arg-type]

    return {title: functools.cache(functools.partial(read, title)) for title in marks}


def _plain(element: ElementTree.Element) -> dict[str, str]:
    """Its attributes, without their namespaces. Where two then share a name, "error" is kept."""
    found = sorted(element.attrib.items(), key=lambda item: item[1] == "error")
    return {name.rpartition("}")[2]: value for name, value in found}


def _ods_marks(table: ElementTree.Element) -> Sheet:
    sheet = Sheet()
    row = height = width = filled = 0
    for line in table.iterfind(".//{*}table-row"):
        repeats = int(_plain(line).get("number-rows-repeated", 1))
        column = 0
        for cell in line:
            marks = _plain(cell)
            copies = int(marks.get("number-columns-repeated", 1))
            if "value-type" in marks:
                height = row + repeats
                width = max(width, column + copies)
                filled += 1
                if problem := _too_sparse(height, width, filled):
                    return Sheet(problem=problem)
            elif "formula" in marks and not len(cell):
                sheet.problem = _uncalculated(_cell_name(row, column))
            if marks.get("value-type") == "error":
                places = ((row + down, column + right) for down in range(repeats) for right in range(copies))
                sheet.errors |= dict.fromkeys(places, "".join(cell.itertext()) or "#ERROR")
            if (span := int(marks.get("number-rows-spanned", 1))) > 1 and marks.get(
                "number-columns-spanned", "1"
            ) == "1":
                sheet.merged.append((row, column, row + span - 1))
            column += copies
        row += repeats
    return sheet


def xls_sheets(data: bytes, file: str) -> Sheets:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError(f"{file} is protected by a password. Save it without one.")
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), formatting_info=True, on_demand=True)

    def value(kind: int, content: float) -> object:
        if kind == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(content, book.datemode)
            return moment.time() if content < 1 else moment
        if kind == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(content, "#ERROR")
        return bool(content) if kind == xlrd.XL_CELL_BOOLEAN else content

    def read(title: str) -> Sheet:
        page = book.sheet_by_name(title)
        rows = [list(map(value, page.row_types(row), page.row_values(row))) for row in range(page.nrows)]
        merged = [(top, left, below - 1) for top, below, left, beyond in page.merged_cells if beyond == left + 1]
        return Sheet(rows, merged)

    return {title: functools.cache(functools.partial(read, title)) for title in book.sheet_names()}
