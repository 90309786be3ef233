"""The sizes past which a file is no trace. They are checked before the memory is taken."""

import gzip
import os
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress

from ehdd_gym.errors import InputError
from ehdd_gym.paths import PathLike

MAX_TRACE_BYTES, MAX_COLUMNS = 2**30, 10_000
# PVGIS writes a whole JSON file on one line.
_MAX_LINE_BYTES, _MAX_JSON_LINE_BYTES = 2**20, 2**26


def check_line_lengths(path: PathLike) -> None:
    """A file that cannot be read passes, since reading it in earnest gives the reason."""
    if not os.path.isfile(path) or os.path.getsize(path) > MAX_TRACE_BYTES:
        return
    with suppress(OSError, EOFError, zlib.error), open(path, "rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        head, line_bytes = stream.peek(64).replace(b"\0", b""), 0
        limit = _MAX_JSON_LINE_BYTES if re.match(rb"[^\w#]*\{", head) else _MAX_LINE_BYTES
        while not head.startswith(b"PK\x03\x04") and stream.tell() <= MAX_TRACE_BYTES and (piece := stream.read(2**20)):
            # NULs are a logger's padding, or half of each letter in UTF-16.
            piece = piece.replace(b"\0", b"").replace(b"\r", b"\n")
            first_line, has_ended, _ = piece.partition(b"\n")
            if (line_bytes := line_bytes + len(first_line)) > limit:
                raise InputError(
                    f"{path}: has a line of over {limit // 2**20} MiB. Give a table with a line for each reading."
                )
            line_bytes = len(piece.rpartition(b"\n")[2]) if has_ended else line_bytes


def check_width(line: int, cells: Sequence[object]) -> None:
    if len(cells) > MAX_COLUMNS:
        raise InputError(
            f"line {line}: has {len(cells):,} cells, and a table has at most {MAX_COLUMNS:,} columns. "
            "Put the readings down a column, and leave out the columns that you do not need."
        )
