"""Reading users' files whatever saved them, and writing files without ever leaving half of one."""

import codecs
import os
import re
import shutil
import unicodedata
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from virmalab.core.run import warn
from virmalab.errors import VirmalabError

PathLike = str | os.PathLike[str]

_PACKAGE = Path(__file__).parents[1]
BUNDLED = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent / "models"
"""The example models: inside an installed package, or beside it in a checkout."""

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FRENCH = "àâæçéèêëîïôœùûüÿÀÂÆÇÉÈÊËÎÏÔŒÙÛÜ\N{NO-BREAK SPACE}°²µ€«»’–—…"
_DOUBTFUL = re.compile(rf"[^\x00-\x7f{_FRENCH}]|[À-ÿ]{{4}}")
"""What text in another code page tends to become when it is read as cp1252."""
_BREAK = re.compile(r"[\x00-\x20;,]")


def read_bytes(path: PathLike, *, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise VirmalabError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(content) > limit:
        raise VirmalabError(f"{path} is over the limit on file size, {limit // 2**20} MB")
    return content


def decode(content: bytes, name: str) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or cp1252, with composed accents and `\\n` line ends."""
    for encoding in _likely_encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                _warn_if_garbled(text, name)
            return unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")
    raise VirmalabError(f"{name} is not text in one encoding (UTF-8, UTF-16 or cp1252); save it as UTF-8")


def _warn_if_garbled(text: str, name: str) -> None:
    """A file does not name its code page. French reads plainly as cp1252; of anything else, show a sample."""
    if doubtful := _DOUBTFUL.search(text):
        at = doubtful.start()
        sample = _BREAK.split(text[max(at - 20, 0) : at])[-1] + _BREAK.split(text[at : at + 20])[0]
        warn(
            f"{name} is not Unicode, so it is read as cp1252 (Western Europe), which gives `{sample}`; "
            "if that is garbled, save the file as UTF-8"
        )


def _likely_encodings(content: bytes) -> tuple[str, ...]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return (encoding,)
    head = content[:400]
    # Latin text in UTF-16 has a zero in every other byte.
    if head[1::2].count(0) > len(head) / 4:
        return ("utf-16-le",)
    if head[::2].count(0) > len(head) / 4:
        return ("utf-16-be",)
    # Accents in UTF-8 beside a byte that is not: reading it all as cp1252 would garble them in silence.
    return ("utf-8",) if re.search(rb"\xc3[\x80-\xbf]", content) else ("utf-8", "cp1252")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a scratch path with the same ending, which replaces `path` once it is written whole."""
    if "\0" in os.fspath(path):
        raise VirmalabError(f"cannot write {os.fspath(path)!r}: it is not a valid name")
    target = Path(os.path.realpath(path))
    scratch = target.parent / f".{uuid.uuid4().hex}{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise VirmalabError(f"cannot write {path}: it is a folder, a pipe or a device, not a file")
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise VirmalabError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
