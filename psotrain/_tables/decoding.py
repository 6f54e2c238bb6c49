"""Bytes to text: byte-order marks, UTF-16 and code pages."""

import codecs
import re

from psotrain._tables.cells import quoted
from psotrain._tables.options import TableError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Other scripts, read as cp1252, come out as runs of accents or as symbols inside words.
_SYMBOL = r"[\xa1-\xac\xae-\xb3\xb6-\xb9\xbb-\xbf\xf7\u0192\u02c6\u02dc\u2020\u2021\u2030]"
_NOT_WESTERN = re.compile(rf"[^\x00-\x7f]{{4}}|\ufffd|[^\W\d]{_SYMBOL}[^\W\d]")
_ACCENTED_WORD = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f]\w{0,20}")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_SAMPLE = 4096
_ADVICE = (
    "Save the file as UTF-8, or name its encoding with --encoding "
    "(such as cp1250, cp1251, cp1252, cp932, gbk or cp949)."
)


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file, without its byte-order mark or the NULs that pad some exports."""
    encoding = encoding or _marked_encoding(data)
    if encoding:
        text = _decode_as(data, encoding)
    elif len(_CONTROL.findall(data[:_SAMPLE].decode("latin-1"))) > 8:
        raise TableError("this is not a text table. Save it as CSV, TSV, xlsx or Parquet.")
    else:
        text = _decode_unmarked(data, notes)
    return text.lstrip("\ufeff").replace("\0", "").removesuffix("\x1a")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each digit and delimiter.
    even, odd = data[0:_SAMPLE:2], data[1:_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 3 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise _undecodable(error, encoding) from None
    except (LookupError, ValueError):
        raise TableError(f"--encoding {encoding!r} is not a text encoding. {_ADVICE}") from None


def _decode_unmarked(data: bytes, notes: list[str]) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        text = data.decode("cp1252", errors="replace")
        partly_utf8 = not data.decode("utf-8", errors="ignore").isascii()
        word = _ACCENTED_WORD.search(text)
        if partly_utf8 or word is None or _NOT_WESTERN.search(text):
            raise _undecodable(error, "UTF-8") from None
    notes.append(
        f"The file is not UTF-8; read as cp1252, which gives {quoted(word[0])}. "
        "If that is misspelt, set --encoding."
    )
    return text


def _undecodable(error: UnicodeDecodeError, encoding: str) -> TableError:
    before = error.object[: error.start].decode(encoding, errors="replace")
    row = len(re.findall(r"\r\n?|\n", before)) + 1
    byte = error.object[error.start]
    return TableError(f"row {row} is not valid {encoding} (byte 0x{byte:02x}). {_ADVICE}")
