"""Where a file may be written. These checks come before a long job, and again at the write itself."""

import os
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import combinations
from pathlib import Path

from ehdd_gym.errors import InputError

PathLike = str | os.PathLike[str]
# It stands in the metadata of every picture that we save.
PICTURE_MARK = "Drawn by ehdd-gym"

# The files that the running command has read. Outside a command it is None, since a script may well load a file,
# change it and save it again. They are kept by device and inode, since a sweep reads and writes thousands of files.
_inputs: ContextVar[dict[tuple[int, int], PathLike] | None] = ContextVar("inputs", default=None)


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Within this, no file that has been read can be written."""
    token = _inputs.set({})
    try:
        yield
    finally:
        _inputs.reset(token)


def _identity(path: PathLike) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_dev, status.st_ino


def note_input(path: PathLike) -> None:
    """Every reader calls this, so that a command need not list its inputs."""
    if (inputs := _inputs.get()) is not None and os.path.isfile(path):
        inputs[_identity(path)] = path


def is_same_file(first: PathLike, second: PathLike) -> bool:
    """Return whether two paths name one file, by links or by a spelling that the file system takes as equal."""
    try:
        return os.path.samefile(first, second)
    except OSError:  # One of them does not exist yet.
        return os.path.normcase(os.path.realpath(first)) == os.path.normcase(os.path.realpath(second))


def is_stream(path: PathLike) -> bool:
    """Return whether it is a pipe or a device such as a terminal, which is written to and never replaced."""
    with suppress(OSError):
        mode = os.stat(path).st_mode
        return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)
    return False


def _obstacle(path: PathLike) -> str | None:
    """Return why no file can be written there, or None if one can."""
    target = Path(os.path.realpath(path))
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        pass
    except OSError as error:
        return error.strerror
    else:
        if not (stat.S_ISREG(mode) or is_stream(path)):
            return "it is a folder" if stat.S_ISDIR(mode) else "it is no ordinary file"
        if not os.access(path, os.W_OK):
            return "it is read-only"
        if is_stream(path):
            return None
    # On Windows a path on a drive that does not exist has no such parent.
    folder = next((parent for parent in target.parents if parent.exists()), None)
    if folder is None:
        return "its drive does not exist"
    return None if folder.is_dir() and os.access(folder, os.W_OK) else f"{folder} takes no new file"


def check_writable(path: PathLike) -> None:
    if obstacle := _obstacle(path):
        raise InputError(f"{path}: cannot be written ({obstacle}). Give a file name in a folder that you can write to.")
    # A missing folder before ".." hides the file from `stat`, though the write would reach it.
    inputs, target = _inputs.get() or {}, os.path.realpath(path)
    source = inputs.get(_identity(target)) if os.path.exists(target) else None
    if source is not None and is_same_file(target, source):  # The inode of a deleted input can be used again.
        raise InputError(f"{path}: is the input {source}, and would be written over. Choose another name.")


def check_ours_to_replace(path: PathLike, is_ours: Callable[[bytes], bool], remedy: str) -> None:
    """For a file that the user did not name. `is_ours` tells from its content whether we wrote it."""
    check_writable(path)
    if os.path.isfile(path) and (content := Path(path).read_bytes()) and not is_ours(content):
        raise InputError(
            f"{path}: would be written over, but it is not known to be ehdd-gym's own. Move it, or {remedy}."
        )


def check_outputs(outputs: Mapping[str, PathLike | None]) -> None:
    """Check a command's outputs, each under the flag that names it. Call it once the inputs have been read."""
    given = {flag: path for flag, path in outputs.items() if path is not None}
    for path in given.values():
        check_writable(path)
    for (flag, path), (other_flag, other_path) in combinations(given.items(), 2):
        if is_same_file(path, other_path) and not is_stream(path):
            raise InputError(f"{flag}: names the same file as {other_flag}. Give each its own.")
