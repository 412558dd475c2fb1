"""From a file's bytes to text."""


def decode(raw: bytes, encoding: str | None, notices: list[str]) -> str:
    """Return the text of ``raw``, in the stated ``encoding`` or else in the detected one.

    A detected code page adds a notice, since a few names among numbers are little evidence.
    """
    used = encoding or _detected_encoding(raw)
    if not encoding and not used.startswith(("ascii", "utf")):
        notices.append(
            f"The file is not UTF-8; read it as {used}. If names look wrong, set encoding, such "
            "as cp1252 for Western Europe and the Americas."
        )
    try:
        return raw.decode(used)
    except LookupError:
        raise ValueError(f"{used!r} is not a known encoding; try cp1252 or utf-16.") from None
    except UnicodeDecodeError as error:
        raise ValueError(f"The file is not valid {used}: {error.reason}.") from None


def _detected_encoding(raw: bytes) -> str:
    """Return the name of the encoding that chardet finds likeliest."""
    import chardet

    # Rows of plain numbers would outvote the few names that show the code page.
    telling = b"\n".join(line for line in raw.splitlines() if not line.isascii()) or raw
    found = chardet.detect(telling, encoding_era=chardet.EncodingEra.MODERN_WEB, compat_names=False)
    if found["encoding"] is None:
        raise ValueError("The file is not text. Save it as CSV, TSV, xlsx or .npy.")
    return found["encoding"]
