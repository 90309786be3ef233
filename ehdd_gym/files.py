"""Reading text however it was saved, and writing files whole or not at all."""

import io
import os
import re
import stat
import sys
import tomllib
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import tomli_w

from ehdd_gym.errors import InputError, NewerFormatError, TooLargeError
from ehdd_gym.paths import PathLike, check_writable, is_stream, note_input

# All the formats share it. CHANGELOG.md says what each version added.
FORMAT_VERSION = 5
MAX_SETTINGS_BYTES = 16 * 2**20
# A settings file that we write has these two comments, so that one that was cut short can be told from an edited one.
_FIRST_LINE = '# Written by ehdd-gym. Edit it freely, but keep the line "# end", or else remove this line too.'
_LAST_LINE = "# end"
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251", "cp932", "gb18030"]


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    note_input(path)
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe or device reports no size, so its read is capped instead.
            data = b"" if size > max_bytes else file.read(-1 if size else max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if max(size, len(data)) > max_bytes:
        raise InputError(
            f"{path}: is over the limit of {max_bytes // 2**20} MiB for this kind of file. "
            "Check that it is the right file, or shorten it."
        )
    return data


def _unlikeliness(match: Any) -> tuple[bool, float, bool]:
    """Valid UTF-8 is UTF-8. Among code pages that fit about as well, the Western one is the commonest."""
    return (
        "utf_8" not in match.could_be_from_charset,
        round(match.chaos, 1),
        "cp1252" not in match.could_be_from_charset,
    )


def decode(data: bytes, path: PathLike) -> str:
    """Text with LF line ends, from any Unicode encoding or a common code page."""
    import charset_normalizer

    # Its letters are mostly in its header. Numbers alone look equally tidy in every code page.
    matches = charset_normalizer.from_bytes(data, steps=1, chunk_size=128, cp_isolation=_ENCODINGS, threshold=1.0)
    if (match := min(matches, key=_unlikeliness, default=None)) is None:
        raise InputError(f"{path}: is not a text file. Save it as UTF-8 text.")
    return io.StringIO(str(match), newline=None).read()


def read_toml(path: PathLike) -> tuple[dict[str, Any], int]:
    """Return a settings file's keys, and apart from them its `format_version`, which a typed file may leave out."""
    text = decode(read_bytes(path, MAX_SETTINGS_BYTES), path)
    if _FIRST_LINE in text and not re.search(rf"(?m)^\s*{_LAST_LINE}\s*$", text):
        raise InputError(
            f'{path}: is cut short, since its last line, "{_LAST_LINE}", is missing. Copy or write the file again. '
            "If you shortened it on purpose, remove its first line too."
        )
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise InputError(
            f"{path}: is not valid TOML at {line.strip()[:80]!r}: {error}. Write each key once, as "
            "key = value, with straight quotes around text, a decimal point, and / in paths."
        ) from None
    check_version(version := table.pop("format_version", 1), path)
    return table, version


def check_version(version: object, path: PathLike) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: format_version is {version!r}. Give a whole number from 1 to {FORMAT_VERSION}.")
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path}: format_version is {version}, but this release reads only up to {FORMAT_VERSION}. "
            "Upgrade ehdd-gym."
        )


def draft_beside(target: Path) -> Path:
    """A new name under which to write a file or a folder, until it is complete."""
    return target.with_name(f".{uuid.uuid4().hex}.part")


def copy_permissions(target: Path, draft: Path) -> None:
    """Give a draft the owner, group and mode of what it will replace, as far as we are allowed to."""
    with suppress(OSError):  # There may be nothing to replace, and some file systems have no modes.
        old = target.stat()
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
            with suppress(OSError):
                os.chown(draft, owner, group)
        draft.chmod(stat.S_IMODE(old.st_mode))


def _own_stream(path: PathLike) -> int | None:
    """Return the descriptor of standard output or error if the path leads to it, as /dev/stdout does."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.stat(path), os.fstat(descriptor)):
                return descriptor
    return None


@contextmanager
def _replacing(target: Path) -> Iterator[IO[bytes]]:
    draft = draft_beside(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with open(draft, "wb") as file:
            copy_permissions(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _sending(path: PathLike, descriptor: int | None) -> Iterator[IO[bytes]]:
    content = io.BytesIO()
    yield content
    sys.stdout.flush()
    # Opening the path anew would empty a log that standard output is being added to.
    with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
        stream.write(content.getvalue())


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is complete.

    A link is followed, and a file keeps its permissions. A pipe or a device is sent the content once it is complete.
    """
    check_writable(path)
    target, descriptor = Path(os.path.realpath(path)), _own_stream(path)
    try:
        with _sending(path, descriptor) if descriptor or is_stream(path) else _replacing(target) as file:
            yield file
    except OSError as error:
        # Windows does not replace a file that another program, such as a spreadsheet, has open.
        is_held = isinstance(error, PermissionError) and target.exists()
        remedy = "Close it in any other program, or choose another name." if is_held else "Choose another place."
        raise InputError(f"{path}: cannot be written ({error.strerror}). {remedy}") from None


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def write_settings(path: PathLike, table: dict[str, Any]) -> None:
    """Refuses a file that `read_toml` would then refuse."""
    keys = tomli_w.dumps({"format_version": FORMAT_VERSION, **table})
    text = f"{_FIRST_LINE}\n{keys}{_LAST_LINE}\n"
    if len(text) > MAX_SETTINGS_BYTES:
        raise TooLargeError(
            f"{path}: would pass the limit of {MAX_SETTINGS_BYTES // 2**20} MiB, and could not be read back. "
            "Give one table for all sensors, or round the tables' entries."
        )
    write_text(path, text)
