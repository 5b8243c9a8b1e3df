"""The three formats of workbook, zip files, and tables that the package wrote."""

import gzip
import lzma
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from numpy.testing import assert_array_equal
from odf import opendocument, table, text
from pandas.testing import assert_frame_equal

import nmix_jax as nm
from nmix_jax.data.read import opening
from nmix_jax.output.tables import write_survey

ROWS = [
    ["Counts, 2024"],
    [],
    ["Site", "Visit", "Count", "elev", "date", "rain"],
    ["007", 1, 3, 1.125, datetime(2024, 5, 1), True],
    ["007", 2, "NA", None, datetime(2024, 5, 2, 6, 30), False],
]
MERGED = (3, 3)
"""The cell of `ROWS` that also covers the one below it."""


def is_error(value):
    return isinstance(value, str) and value.startswith("#")


def write_xlsx(path, sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        page.merge_cells("D4:D5")
    book.save(path)


def write_xls(path, sheets):
    book = xlwt.Workbook()
    as_date = xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    for title, rows in sheets.items():
        page = book.add_sheet(title)
        for row, values in enumerate(rows):
            for column, value in enumerate(values):
                if (row, column) == MERGED:
                    page.write_merge(row, row + 1, column, column, value)
                elif is_error(value):
                    page.row(row).set_cell_error(column, {"#REF!": 0x17, "#N/A": 0x2A}[value])
                elif value is not None:
                    page.write(row, column, value, *[as_date] * isinstance(value, datetime))
    book.save(path)


def ods_cell(value):
    if value is None:
        return table.TableCell()
    if isinstance(value, bool):
        return table.TableCell(valuetype="boolean", booleanvalue=str(value).lower())
    if isinstance(value, datetime):
        return table.TableCell(valuetype="date", datevalue=value.isoformat())
    if not isinstance(value, str):
        return table.TableCell(valuetype="float", value=value)
    cell = table.TableCell(valuetype="string")
    if is_error(value):  # As LibreOffice writes one.
        cell.setAttribute("stringvalue", "")
        cell.setAttrNS("urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0", "value-type", "error")
    cell.addElement(text.P(text=value))
    return cell


def write_ods(path, sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    for title, rows in sheets.items():
        page = table.Table(name=title)
        for row, values in enumerate(rows):
            line = table.TableRow()
            for column, value in enumerate(values or [None]):
                cell = ods_cell(value)
                if (row, column) == MERGED:
                    cell.setAttribute("numberrowsspanned", 2)
                line.addElement(cell)
            page.addElement(line)
        book.spreadsheet.addElement(page)
    book.save(path)


@pytest.fixture(params=[write_xlsx, write_xls, write_ods])
def workbook(request, tmp_path):
    def workbook(**sheets):
        request.param(str(tmp_path / "counts"), sheets)
        return tmp_path / "counts"

    return workbook


def test_cells_keep_their_meaning(workbook):
    frame = nm.read_survey(workbook(notes=[["About"]], data=ROWS)).to_frame()
    assert list(frame["site"]) == ["007", "007"]
    assert_array_equal(frame[["count", "elev"]], [[3, 1.125], [np.nan, 1.125]])
    assert frame[["date", "rain"]].to_numpy().tolist() == [row[-2:] for row in ROWS[3:]]


def test_several_sheets(workbook):
    path = workbook(north=ROWS, south=ROWS[:-1])
    with pytest.raises(nm.InputError, match="'north', 'south'"):
        nm.read_survey(path)
    assert len(nm.read_survey(path, table="south").counts) == 1


def test_an_error_does_not_pass_for_an_empty_cell(workbook):
    with pytest.raises(nm.InputError, match="'#REF!' in row 6"):
        nm.read_survey(workbook(data=[*ROWS, ["a", 1, "#REF!"]]))
    assert np.isnan(nm.read_survey(workbook(data=[*ROWS, ["a", 1, "#N/A"]])).counts[-1])


def test_a_formula_with_no_value_is_refused(tmp_path):
    write_xlsx(tmp_path / "counts.xlsx", {"data": [*ROWS, ["a", 1, "=1+1"]]})
    with pytest.raises(nm.InputError, match="Cell C6"):
        nm.read_survey(tmp_path / "counts.xlsx", table=2)


def test_a_far_stray_cell_is_refused_before_the_sheet_is_laid_out(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "site"
    book.save(tmp_path / "counts.xlsx")
    with pytest.raises(nm.InputError, match="reaches to XFD1048576"):
        nm.read_survey(tmp_path / "counts.xlsx")


def test_date_serials_are_pointed_out(tmp_path):
    (tmp_path / "counts.csv").write_text("site,count,SurveyDate,northing\na,1,45413,45000\nb,0,,46000\n")
    with pytest.warns(nm.FitWarning, match="how Excel stores the date 2024-05-01") as caught:
        nm.read_survey(tmp_path / "counts.csv")
    assert len(caught) == 1


def zipped(folder, **members):
    with zipfile.ZipFile(folder / "counts.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return folder / "counts.zip"


def test_zip_files(tmp_path):
    clutter = {"README.txt": "About", "__MACOSX/data/._a.csv": "\0"}
    assert nm.read_survey(zipped(tmp_path, **clutter, **{"data/a.csv": "site,count\nx,4\n"})).counts.tolist() == [4]
    path = zipped(tmp_path, **{"a.csv": "site,count\nx,4\n", "b.csv": "site,count\nx,five\n"})
    with pytest.raises(nm.InputError, match=r"'a\.csv', 'b\.csv'. Choose one"):
        nm.read_survey(path)
    with pytest.raises(nm.InputError, match=r"line 2 of b\.csv in counts\.zip"):
        nm.read_survey(path, table="b")


def test_a_file_that_unpacks_without_end_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "_ALWAYS_UNPACKED", 2**20)
    (tmp_path / "gz").write_bytes(gzip.compress(bytes(2**22)))
    (tmp_path / "xz").write_bytes(lzma.compress(bytes(2**22), preset=0))
    for path in (tmp_path / "gz", tmp_path / "xz", zipped(tmp_path, counts=bytes(2**22))):
        with pytest.raises(nm.InputError, match="times its own size"):
            nm.read_survey(path)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_an_exported_survey_reads_back_unchanged(tmp_path, suffix):
    labels = ["=SUM(A1)", "-north", "'=quoted", "a;+b", "@c", "'plain", "o'-clock"]
    frame = pd.DataFrame({"site": labels, "count": range(7), "+x": np.linspace(-1, 2, 7), "note": labels[::-1]})
    survey = nm.Survey.from_long(frame)
    write_survey(survey, tmp_path / f"counts.{suffix}")
    assert_frame_equal(nm.read_survey(tmp_path / f"counts.{suffix}").to_frame(), survey.to_frame())
