"""From a file's bytes to text."""

import codecs
import re

from jlingam.base.extras import require

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls)",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF",
}
_CODE_PAGES = (
    "cp1251",
    "cp1253",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
    "cp1255",
    "cp1256",
    "koi8_r",
)


def decode(raw: bytes, encoding: str | None, notices: list[str]) -> str:
    """Decode ``raw``, with every line ending in a plain newline. A guess adds a notice."""
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise ValueError(f"The file is {kind}. Save it as CSV, TSV, xlsx or .npy.")
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    declared = encoding or marked or _wide_encoding(raw)
    try:
        text = raw.decode(declared or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding; try cp1252 or utf-16.") from None
    except UnicodeDecodeError as error:
        if declared:
            raise ValueError(f"The file is not valid {declared}: {error.reason}.") from None
        guess = _code_page(raw)
        text = raw.decode(guess)
        notices.append(
            f"The file is not UTF-8; read it as {guess}. If names look wrong, set encoding."
        )
    if "\0" in text[:65536]:
        raise ValueError("The file is not text. Save it as CSV, TSV, xlsx or .npy.")
    if "\r" in text:
        text = (
            re.sub("\r+\n?", "\n", text)
            if "\r\r" in text
            else text.replace("\r\n", "\n").replace("\r", "\n")
        )
    return text.removeprefix("\ufeff").removesuffix("\x1a")


def _wide_encoding(raw: bytes) -> str | None:
    """Recognise UTF-16 without a mark: every other byte of a digit is zero."""
    sample = raw[:65536]
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if sample[start::2].count(0) > len(sample) / 4 > 4 * sample[1 - start :: 2].count(0):
            return name
    return None


def _code_page(raw: bytes) -> str:
    """Guess from the words that are not ASCII, since the numbers say nothing."""
    words = b" ".join(w for w in re.split(rb"[\s,;\"]+", raw[: 1 << 20]) if not w.isascii())
    # In Western names an accent stands alone or in a pair; other scripts come in longer runs.
    if not re.search(rb"[\x80-\xff]{3}|[\x81-\x83]", words) and _decodes(raw, "cp1252"):
        return "cp1252"
    detector = require("charset_normalizer", "Guessing a file's encoding")
    for match in detector.from_bytes(words, cp_isolation=list(_CODE_PAGES)):
        if _decodes(raw, match.encoding):
            return str(match.encoding)
    raise ValueError(
        "The file is not UTF-8, and its encoding is unclear. Set encoding, such as cp1252."
    )


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
