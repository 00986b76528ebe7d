"""Text from the bytes of a file, however it was saved."""

import codecs
import re
import warnings

from longdr.errors import DataError, LongdrWarning

REMEDY = 'Name its encoding, such as encoding="cp1251", or save it as UTF-8.'

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def decode(raw: bytes, name: str, encoding: str | None = None, *, remedy: str) -> str:
    """Return the text of the file `name`. `remedy` says how to overrule a guessed code page."""
    marked = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(raw)
    try:
        text = raw.decode(encoding) if encoding else _utf8_or_windows(raw, name, remedy)
    except UnicodeError as error:
        raise DataError(f"{name} is not valid {encoding} text. {remedy}") from error
    return text.removeprefix("\ufeff")


def _unmarked_utf16(raw: bytes) -> str | None:
    for codec, high_bytes in (("utf-16-be", raw[:400:2]), ("utf-16-le", raw[1:400:2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return codec
    return None


def _utf8_or_windows(raw: bytes, name: str, remedy: str) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        word = re.split(rb"[\s,;\"]", raw[error.start :][:20])[0]
        word = re.split(rb"[\s,;\"]", raw[: error.start][-20:])[-1] + word
    warnings.warn(
        f"{name} is not UTF-8 and does not say what it is, so it is read as Western European "
        f"(cp1252), which gives {_by_the_byte(word)!r} on line {line}. If that is wrong: {remedy}",
        LongdrWarning,
        stacklevel=2,
    )
    return _by_the_byte(raw)


def _by_the_byte(raw: bytes) -> str:
    """Keep what is valid UTF-8, since files edited on two systems mix both."""
    return raw.decode("utf-8", "surrogateescape").translate(_AS_WINDOWS)
