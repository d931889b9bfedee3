"""The one place where users' text is read, and where files are written."""

import codecs
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from pytwpa.base.errors import InputError, TwpaError, brief, suggestion
from pytwpa.base.limits import check_limit

PathLike = str | os.PathLike[str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TIDY = str.maketrans(
    dict.fromkeys("\u00a0\u202f\u2009\u3000", " ") | dict.fromkeys("\ufeff\u200b\x1a")
)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"A file's path is needed, not {brief(path)}.")
    return Path(path)


def require_file(path: Path) -> None:
    try:
        if path.is_file():
            return
        if path.exists():
            raise InputError(f"{path} is not a plain file.")
        nearby = os.listdir(path.parent) if path.parent.is_dir() else []
    except OSError as error:
        raise InputError(f"Cannot read {brief(str(path))}: {error.strerror}.") from None
    raise InputError(f"{path}: no such file.{suggestion(path.name, nearby)}")


def decode(data: bytes, name: object) -> str:
    """Decode by the byte-order mark, or as UTF-16, UTF-8 or Windows-1252, and tidy line ends."""
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        encodings = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            if "\0" not in text:
                return (
                    text.replace("\r\r\n", "\n")
                    .replace("\r\n", "\n")
                    .replace("\r", "\n")
                    .translate(_TIDY)
                )
    raise InputError(f"{name} is not text in a known encoding. Save it as UTF-8.")


def read_text(path: PathLike) -> str:
    file = as_path(path)
    require_file(file)
    try:
        check_limit("bytes in a file", file.stat().st_size, str(file))
        return decode(file.read_bytes(), file)
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None


class Files:
    """The files that a design names. Each is read once and kept, so a design can travel alone."""

    def __init__(
        self, folder: PathLike | None = None, contents: Mapping[str, str] | None = None
    ) -> None:
        self.folder = Path.cwd() if folder is None else Path(folder).absolute()
        self.contents = dict(contents or {})

    def text(self, name: str) -> str:
        if name not in self.contents:
            portable = name if (self.folder / as_path(name)).exists() else name.replace("\\", "/")
            self.contents[name] = read_text(self.folder / portable)
        return self.contents[name]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place only once it is whole."""
    target = as_path(path)
    scratch = target.parent / f".{secrets.token_hex(6)}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise TwpaError(
            f"Cannot write {target}: {reason}. Free some space, or choose another place."
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_bytes(path: PathLike, data: bytes | memoryview) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(data)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode(errors="replace"))
