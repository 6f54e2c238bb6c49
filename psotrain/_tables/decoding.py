"""Bytes to text: byte-order marks, UTF-16 and code pages."""

import io
import re
from typing import TextIO

from psotrain._tables.cells import quoted
from psotrain._tables.options import TableError

# Other scripts, read as cp1252, come out as runs of accents or as symbols inside words.
_SYMBOL = r"[\xa1-\xac\xae-\xb3\xb6-\xb9\xbb-\xbf\xf7\u0192\u02c6\u02dc\u2020\u2021\u2030]"
_NOT_WESTERN = re.compile(rf"[^\x00-\x7f]{{4}}|\ufffd|[^\W\d]{_SYMBOL}[^\W\d]")
_ACCENTED_WORD = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f]\w{0,20}")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_SAMPLE = 4096
_ADVICE = "Save the file as UTF-8, or give its --encoding, such as cp1250, cp1251, cp932 or gbk."


def open_text(data: bytes, encoding: str | None) -> TextIO:
    """The text as a stream that never fails. Without an encoding, only its ASCII is sure."""
    try:
        return io.TextIOWrapper(io.BytesIO(data), encoding or _marked(data) or "utf-8", "replace")
    except (LookupError, ValueError):
        raise TableError(f"--encoding {encoding!r} is not a text encoding. {_ADVICE}") from None


def find_encoding(data: bytes, given: str | None, notes: list[str]) -> str:
    """An encoding in which the whole file is valid."""
    known = given or _marked(data)
    if not known and len(_CONTROL.findall(data[:_SAMPLE])) > 8:
        raise TableError("this is not a text table. Save it as CSV, TSV, xlsx or Parquet.")
    encoding = known or "UTF-8"
    try:
        data.decode(encoding)
    except UnicodeDecodeError as error:
        if not known and (word := _western_word(data)):
            guess = f"The file is not UTF-8; read as cp1252, which gives {quoted(word)}."
            notes.append(f"{guess} If that is misspelt, set --encoding.")
            return "cp1252"
        row = open_text(error.object[: error.start], encoding).read().count("\n") + 1
        fault = f"row {row} is not valid {encoding} (byte 0x{error.object[error.start]:02x})."
        raise TableError(f"{fault} {_ADVICE}") from None
    return encoding


def is_unicode(data: bytes) -> bool:
    """Whether a file is plainly in no code page: it is marked, or valid UTF-8 and not ASCII."""
    is_utf8 = not data.isascii() and data.decode(errors="ignore").encode() == data
    return is_utf8 or bool(_marked(data))


def _marked(data: bytes) -> str | None:
    # UTF-32 comes first because its little-endian mark begins with that of UTF-16.
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8"):
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each digit and delimiter.
    even, odd = data[0:_SAMPLE:2], data[1:_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 3 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _western_word(data: bytes) -> str | None:
    """The first word with an accent, if the file looks like cp1252 throughout."""
    text = data.decode("cp1252", errors="replace")
    partly_utf8 = not data.decode(errors="ignore").isascii()
    word = _ACCENTED_WORD.search(text)
    return None if partly_utf8 or word is None or _NOT_WESTERN.search(text) else word[0]
