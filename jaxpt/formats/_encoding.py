"""Bytes to characters, however an editor saved them."""

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Bytes that are not UTF-8 are taken for Windows-1252. In another code page that misspells a
# label, but keeps different labels apart.
_CODE_PAGE = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_CODE_FENCE = re.compile(r"(?m)^```\w*$")
GUESSED = "it is not UTF-8, so its names are read as Windows-1252; save it as UTF-8 to be sure"


def decoded(
    chunks: Iterable[bytes], on_guess: Callable[[], None], is_whole: bool = True
) -> Iterator[str]:
    """Yield the text of consecutive chunks, with plain line ends and no byte-order mark."""
    decoder = None
    for chunk in chunks:
        decoder = decoder or _decoder(chunk)
        yield _tidied(decoder.decode(chunk), on_guess)
    if decoder and is_whole:
        yield _tidied(decoder.decode(b"", final=True), on_guess)


def _decoder(start: bytes) -> io.IncrementalNewlineDecoder:
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if encoding is None and b"\0" in start[:2]:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    errors = "replace" if encoding else "surrogateescape"
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")(errors)
    return io.IncrementalNewlineDecoder(decoder, translate=True)


def _tidied(text: str, on_guess: Callable[[], None]) -> str:
    if not text.isascii() and _UNDECODED.search(text):
        on_guess()
        text = text.translate(_CODE_PAGE)
    text = text.replace("\ufeff", "")
    return _CODE_FENCE.sub("", text) if "```" in text else text
