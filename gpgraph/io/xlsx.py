"""One table as a workbook. Its XML is formed by columns, since openpyxl's cell by cell is slow."""

import html
import math
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

_SCHEMAS = "http://schemas.openxmlformats.org"
_SHEET, _LINKS = f"{_SCHEMAS}/spreadsheetml/2006/main", f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_DAY_ZERO, _FIRST_DATE = pd.Timestamp("1899-12-30"), pd.Timestamp("1900-03-01")  # Excel's 1900 is a leap year
_LONGEST_TEXT, _ROWS_AT_ONCE = 32_767, 20_000
_EMPTY = "<c/>"


def _links(*parts: tuple[str, str]) -> str:
    links = (f'<Relationship Id="{kind}" Type="{_LINKS}/{kind}" Target="{target}"/>' for kind, target in parts)
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{"".join(links)}</Relationships>'


_PARTS = {
    "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
    '<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
    f'<Override PartName="/xl/workbook.xml" ContentType="{_TYPE}.sheet.main+xml"/>'
    f'<Override PartName="/xl/worksheets/sheet1.xml" ContentType="{_TYPE}.worksheet+xml"/>'
    f'<Override PartName="/xl/styles.xml" ContentType="{_TYPE}.styles+xml"/></Types>',
    "_rels/.rels": _links(("officeDocument", "xl/workbook.xml")),
    "xl/_rels/workbook.xml.rels": _links(("worksheet", "worksheets/sheet1.xml"), ("styles", "styles.xml")),
    "xl/workbook.xml": f'<workbook xmlns="{_SHEET}" xmlns:r="{_LINKS}">'
    '<sheets><sheet name="Sheet" sheetId="1" r:id="worksheet"/></sheets></workbook>',
    "xl/styles.xml": f'<styleSheet xmlns="{_SHEET}">'
    '<numFmts count="1"><numFmt numFmtId="164" formatCode="yyyy-mm-dd h:mm:ss"/></numFmts>'
    '<fonts count="1"><font><sz val="11"/><name val="Calibri"/></font></fonts>'
    '<fills count="2"><fill><patternFill patternType="none"/></fill><fill><patternFill patternType="gray125"/></fill>'
    '</fills><borders count="1"><border/></borders><cellStyleXfs count="1"><xf/></cellStyleXfs>'
    '<cellXfs count="2"><xf xfId="0"/><xf numFmtId="164" xfId="0" applyNumberFormat="1"/></cellXfs>'
    '<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>',
}


def write_xlsx(table: pd.DataFrame, path: Path) -> None:
    """Numbers, truth values and times without a zone keep their types. All else is text, and never a formula."""
    widths = "".join(
        f'<col min="{place}" max="{place}" width="{max(len(str(name)) + 2, 19 if kind.kind == "M" else 11)}" '
        'customWidth="1"/>'
        for place, (name, kind) in enumerate(table.dtypes.items(), 1)
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        for name, content in _PARTS.items():
            book.writestr(name, content)
        with book.open("xl/worksheets/sheet1.xml", "w") as sheet:
            header = "".join(map(_cell, table.columns))
            sheet.write(f'<worksheet xmlns="{_SHEET}"><cols>{widths}</cols><sheetData><row>{header}</row>'.encode())
            for start in range(0, len(table), _ROWS_AT_ONCE):
                columns = (_cells(column) for _, column in table.iloc[start : start + _ROWS_AT_ONCE].items())
                sheet.write("".join(f"<row>{''.join(row)}</row>" for row in zip(*columns, strict=True)).encode())
            sheet.write(b"</sheetData></worksheet>")


def _cells(column: pd.Series) -> list[str]:
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":  # 1, 1.0 and True are three values
        return list(map(_cell, column))
    codes, values = pd.factorize(column)
    return np.array([*map(_cell, values.tolist()), _EMPTY], dtype=object)[codes].tolist()


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return f'<c t="b"><v>{value:d}</v></c>'
    if isinstance(value, int | float | np.integer) and math.isfinite(value):
        return f"<c><v>{value}</v></c>"
    if pd.isna(value) is True:
        return _EMPTY
    if isinstance(value, pd.Timestamp) and value.tzinfo is None and value >= _FIRST_DATE:
        return f'<c s="1"><v>{(value.as_unit("us") - _DAY_ZERO) / pd.Timedelta(days=1)}</v></c>'
    text = html.escape(_NOT_XML.sub(" ", str(value))[:_LONGEST_TEXT], quote=False)
    return f'<c t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'
