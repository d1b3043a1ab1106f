"""Formats that are known but not read, so that the error can name them."""

import re
import zipfile
from typing import NoReturn

from torchpce.study.tables.source import Source, failing_as_damaged

_NAMES_BY_START = {
    rb"\xd0\xcf\x11\xe0": "an old Excel file",
    rb"SQLite format 3": "an SQLite database",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"ORC\n": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"\x80[\x02-\x05]": "a Python pickle, which can run code when it is read",
    rb"RD[XA][23]\n|[XA]\n\x00\x00\x00[\x02\x03]": "an R data file",
    rb"<stata_dta>": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
    rb"\x00{12}\xc2\xea\x81\x60": "a SAS file",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"CDF\x05": "a NetCDF file of the CDF-5 kind",
    rb"root\x00": "a ROOT file",
    rb"TDSm": "a TDMS file",
    rb"SIMPLE  =": "a FITS file",
    rb"# Created by Octave.*\n# name:|Octave-1-": "an Octave file",
    rb"# vtk DataFile": "a VTK file",
    rb"%PDF-\d": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"(?s).{257}ustar[ \x00]": "a tar archive",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table)\b": "an HTML page",
    rb"(\xef\xbb\xbf)?\s*<\?xml": "an XML file",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"|\[\s*\[)': "a JSON file",
}
_NAMES_BY_MEMBER = {
    "content.xml": "an OpenDocument file",
    "workbook.bin": "a binary Excel workbook",
    "word/document.xml": "a Word document",
    "/data.pkl": "a PyTorch file",
}


def recognises(source: Source) -> bool:
    """By its first bytes, or by what a zip archive holds."""
    return _format_name(source) is not None


def read(source: Source) -> NoReturn:
    """Always an error."""
    raise ValueError(f"This is {_format_name(source)}. Save it as xlsx or CSV.")


def _format_name(source: Source) -> str | None:
    if not source.is_zip:
        return next((name for start, name in _NAMES_BY_START.items() if re.match(start, source.signature)), None)
    with failing_as_damaged("xlsx workbook or NumPy archive"), zipfile.ZipFile(source.path) as archive:
        members = archive.namelist()
    return next((name for end, name in _NAMES_BY_MEMBER.items() if any(each.endswith(end) for each in members)), None)
