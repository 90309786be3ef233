"""The layout of a policy file: a NumPy archive of plain arrays and a JSON header, with no pickle."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ehdd_gym.files import FORMAT_VERSION, atomic_write, check_version
from ehdd_gym.paths import PathLike

FORMAT = "ehdd-policy"


class Archive(NamedTuple):
    kind: str
    scenario: Mapping[str, Any]
    results: Mapping[str, Any]
    tables: Mapping[str, Any]
    note: str = ""


def arrays_of(archive: Archive) -> dict[str, Any]:
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": archive.kind,
        "scenario": archive.scenario,
        "results": archive.results,
        "note": archive.note,
    }
    return {"header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8), **archive.tables}


def write_archive(path: PathLike, archive: Archive) -> None:
    with atomic_write(path) as file:
        np.savez(file, **arrays_of(archive))


def read_archive(path: PathLike) -> Archive:
    with np.load(path, allow_pickle=False) as arrays:
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        check_version(header["format_version"], path)
        tables = {name: np.ascontiguousarray(arrays[name]) for name in arrays.files if name != "header"}
    if not isinstance(note := header.get("note", ""), str):
        raise ValueError(f"its note is {note!r}")
    return Archive(header["kind"], header["scenario"], header["results"], tables, note)
