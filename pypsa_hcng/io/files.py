"""Reading a user's file as text, and writing a file so that a failure leaves the old one whole."""

import codecs
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike

#: Largest file that is read, and largest content of a workbook once unpacked.
MAX_BYTES = 100_000_000
#: Most rows and cells of one table.
MAX_ROWS, MAX_CELLS = 500_000, 10_000_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
#: A byte that is not UTF-8, as "surrogateescape" keeps it.
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")


def require_within_limit(path: Path, size: int, state: str = "") -> None:
    """Refuse more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} has {size / 1e6:,.1f} MB{state}, above the readers' size limit of "
            f"{MAX_BYTES / 1e6:g} MB. Check that it is the network file, or split it."
        )


def require_small_table(rows: int, cells: int) -> None:
    """Refuse more than `MAX_ROWS` or `MAX_CELLS`."""
    if rows > MAX_ROWS or cells > MAX_CELLS:
        size = f"{MAX_ROWS:,} rows" if rows > MAX_ROWS else f"{MAX_CELLS:,} cells"
        raise ValueError(
            f"it has over {size}, the readers' size limit. Check that it is the network file, or "
            "trim it."
        )


def existing(path: PathLike) -> Path:
    """The path of an ordinary file within the size limit."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Give the path of a file, not a {type(path).__name__}.")
    path = Path(path).expanduser()
    if not path.is_file():
        problem = "is not an ordinary file" if path.exists() else "does not exist"
        raise ValueError(f"{path} {problem}: give the path of a network file.")
    if not os.access(path, os.R_OK):
        raise ValueError(f"{path} may not be read: check its permissions.")
    require_within_limit(path, path.stat().st_size)
    return path


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:200]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return encoding
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", start)
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None


def _windows_1252(data: bytes) -> tuple[str, str]:
    """Text in Windows-1252, and the first of its characters that depend on that guess."""
    if data.decode("utf-8", "ignore").isascii():
        content = data.decode("cp1252")
        found = (letter[0] for letter in re.finditer(r"[^\x00-\x7f]", content))
    else:
        # A file that was edited on two systems has both encodings, so what is valid UTF-8 stays.
        def mended(stray: re.Match[str]) -> str:
            return stray[0].encode("utf-8", "surrogateescape").decode("cp1252")

        escaped = data.decode("utf-8", "surrogateescape")
        content = _STRAY_BYTE.sub(mended, escaped)
        found = (mended(stray) for stray in _STRAY_BYTE.finditer(escaped))
    return content, "".join(dict.fromkeys(islice(found, 1000)))[:12]


def read_text(path: Path, encoding: str | None = None) -> tuple[str, str]:
    """A file's text, and a warning if its encoding had to be guessed ("" if not).

    The encoding is the one that the file declares, else UTF-8, else Windows-1252.
    """
    data, warning = path.read_bytes(), ""
    chosen = encoding or _marked_encoding(data)
    if not chosen and b"\0" in data:
        data = b"\0"  # it is refused below, without the time of decoding it
    try:
        try:
            content = data.decode(chosen or "utf-8")
        except UnicodeDecodeError:
            if chosen:
                raise
            chosen = "cp1252"
            content, letters = _windows_1252(data)
            warning = (
                f"{path.name} is not UTF-8 and was read as Windows-1252, which gives the "
                f"characters {letters!r}. If they are wrong, save it as UTF-8."
            )
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"{path} is not text in the encoding {chosen}: save it as UTF-8."
        ) from error
    if "\0" in content:
        raise ValueError(f"{path} is not a text file: check that it is the network file.")
    content = content.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if not content.strip():
        raise ValueError(f"{path} is empty: check that it was saved or downloaded whole.")
    return content, warning


def lines_of(text: str) -> Iterator[str]:
    """The lines with their ends, without a second copy of a large text in memory."""
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def require_writable(path: PathLike) -> Path:
    """Refuse a path that cannot become a file, before any work is spent on its content."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder: give the name of a file.")
    if not path.parent.is_dir():
        raise ValueError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"{path}: the folder {path.parent} is read-only. Choose another.")
    return path


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path of the same name, and move it over `path` if the block succeeds."""
    path = require_writable(path)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".writing-") as folder:
        temporary = Path(folder) / path.name
        yield temporary
        os.replace(temporary, path)
