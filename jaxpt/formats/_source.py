"""The bytes of a file, unpacked only as far as they are asked for."""

import bz2
import contextlib
import gzip
import importlib
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePath
from types import ModuleType
from typing import IO, Any

from jaxpt._checks import require_memory

HEAD = 2**20  # bytes from which a format is detected
_BYTES_PER_BYTE = 12  # of text, once it is numbers and then a graph
_MAX_LAYERS = 3
_PACKINGS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "bzip2": (rb"BZh\d(1AY&SY|\x17rE8P)", bz2.open),
}
ZIP = b"PK\x03\x04"


def suffix(path: PurePath) -> str:
    return PurePath(re.sub(r"\.(gz|xz|bz2)$", "", path.name.lower())).suffix


@contextlib.contextmanager
def refused_as(reason: str) -> Iterator[None]:
    """Other libraries' parsers raise whatever they trip over; give it a cause that users know."""
    try:
        yield
    except MemoryError:
        raise
    except RecursionError:
        raise ValueError(f"{reason}: it is nested too deeply") from None
    except Exception as error:
        detail = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{reason}: {detail[:300] or type(error).__name__}") from None


def optional_library(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            f"reading {purpose} needs {name}: pip install {name}", name=name
        ) from None


class Source:
    """A file's contents. Readers add to `doubts` what the user should be warned of."""

    def __init__(self, path: Path) -> None:
        self.suffix = suffix(path)
        self.doubts: list[str] = []
        self.members: list[str] = []  # of an archive that is a format itself, such as .npz
        self.is_guessed = False  # its encoding
        self._packing = "stored"
        require_memory(_BYTES_PER_BYTE * path.stat().st_size, "reading it")
        # A pipe cannot be read twice.
        self._stream: IO[bytes] = io.BytesIO(path.read_bytes())
        for _ in range(_MAX_LAYERS + 1):
            self.head = next(self.chunks(HEAD), b"")
            if not self._unwrap():
                return
        raise ValueError(f"it is packed more than {_MAX_LAYERS} times over; unpack it first")

    def replace(self, data: bytes) -> None:
        self._stream, self.head, self.members = io.BytesIO(data), data[:HEAD], []

    def note_guess(self) -> None:
        self.is_guessed = True

    def chunks(self, size: int) -> Iterator[bytes]:
        position = 0
        while True:
            with refused_as(f"its {self._packing} data are damaged"):
                self._stream.seek(position)
                chunk = self._stream.read(size)
            if not chunk:
                return
            position += len(chunk)
            require_memory(_BYTES_PER_BYTE * position, "unpacking it")
            yield chunk

    def whole(self) -> bytes:
        return b"".join(self.chunks(HEAD))

    def _unwrap(self) -> bool:
        for name, (magic, open_packed) in _PACKINGS.items():
            if re.match(magic, self.head):
                self._stream.seek(0)
                self._stream, self._packing = open_packed(self._stream), name
                return True
        return self.head.startswith(ZIP) and self._open_only_member()

    def _open_only_member(self) -> bool:
        data = self.whole()
        with refused_as("its zip data are damaged"):
            archive = zipfile.ZipFile(io.BytesIO(data))
        # macOS adds hidden files of its own.
        names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)\.(_|DS_Store)", n)]
        if len(names) != 1 or names[0].endswith(".npy"):
            require_memory(4 * sum(item.file_size for item in archive.infolist()), "unpacking it")
            self.members = names
            return False
        with refused_as("its zip archive cannot be opened"):
            self._stream, self._packing = archive.open(names[0]), "zip"
        self.suffix = suffix(PurePath(names[0]))
        return True
