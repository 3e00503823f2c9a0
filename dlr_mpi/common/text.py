"""A file's bytes, as any editor or spreadsheet saves them, to text."""

import codecs
import re


def decoded(raw: bytes) -> str:
    """The text, with plain line ends. Bytes of an unknown code page become the replacement character."""
    text = raw.decode(_encoding(raw), errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\N{BYTE ORDER MARK}").removesuffix("\x1a"))


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # These files start with an ASCII character, so UTF-16 without a mark shows by where its zero byte is.
    if raw[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if raw[1:2] == b"\0" else "utf-8"
