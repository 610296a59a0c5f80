"""Bytes to text, for every text file that gpukit reads."""

import codecs
import re

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and the name of its encoding if that had to be guessed."""
    start = content[:200].rstrip(b"\0")
    encoding = encoding or next((name for m, name in _MARKS.items() if start.startswith(m)), None)
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff"), None
    except LookupError:
        raise ValueError(f"there is no encoding called {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"the text is not {encoding}: {error.reason}") from None
    mostly = content.decode("utf-8", errors="surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", mostly))
    if (
        len(re.findall(r"[^\x00-\x7f]", mostly)) >= 4 * strays
    ):  # UTF-8, with a few letters pasted in
        mended = re.sub("[\udc80-\udcff]", lambda match: chr(ord(match[0]) - 0xDC00), mostly)
        return mended.lstrip("\ufeff"), "UTF-8 with some Latin-1"
    guess = _legacy_encoding(content)
    return content.decode(guess, errors="replace"), guess


def _legacy_encoding(content: bytes) -> str:
    # Western text has its accents one or two at a time, which is too little for a detector.
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(content[:1_000_000]).best()
    return best.encoding if best else "cp1252"
