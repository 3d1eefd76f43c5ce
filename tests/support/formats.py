"""A site's rows as people save them. Each writer takes a DataFrame and a folder."""

import gzip
import warnings

import openpyxl
import pyreadstat
import pytest


def text(change=lambda text: text, name="rows.csv", encoding="utf-8", frame=lambda r: r, **options):
    def write(rows, folder):
        content = frame(rows).to_csv(index=False, lineterminator="\n", **options)
        raw = change(content).encode(encoding)
        (folder / name).write_bytes(gzip.compress(raw) if name.endswith(".gz") else raw)

    return write


def parquet_folder(rows, folder):
    rows.to_parquet(folder / "rows", partition_cols=["fin"], index=False)
    (folder / "rows" / "_SUCCESS").touch()


def xpt(rows, folder, version=5):
    with warnings.catch_warnings(action="ignore"):
        pyreadstat.write_xport(rows, folder / "rows.xpt", file_format_version=version)


def sas7bdat(rows, folder, **options):
    if not hasattr(pyreadstat, "write_sas7bdat"):  # at the lower bound, as in .ci/lowest
        pytest.skip("this pyreadstat cannot write sas7bdat files")
    with warnings.catch_warnings(action="ignore"):
        pyreadstat.write_sas7bdat(rows, folder / "rows.sas7bdat", **options)


def xlsx(rows, folder, titles=(), sheets=("Sheet",)):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name in sheets:
        sheet = book.create_sheet(name)
        for row in (*titles, list(rows), *rows.to_numpy(object).tolist()):
            sheet.append(row)
    book.save(folder / "rows.xlsx")
