import pytest
from trace_logs import EARLY_TIMES, LIGHT, TIMES

from ehdd_gym.traces import read_trace


@pytest.fixture
def read_lines(tmp_path):
    def read_file(*lines, **options):
        (tmp_path / "log.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return read_trace(tmp_path / "log.csv", **options)

    return read_file


@pytest.fixture
def read_computed(read_lines):
    """Each row is a function of its number, its time and its reading."""

    def read_rows(header, row, times=EARLY_TIMES, values=LIGHT, **options):
        return read_lines(header, *(row(i, *own) for i, own in enumerate(zip(times, values, strict=False))), **options)

    return read_rows


@pytest.fixture
def read(read_computed):
    """Each row is a format string of the same, and of the Unix time."""

    def read_rows(header, row, times=TIMES, **options):
        return read_computed(header, lambda i, t, v: row.format(i=i, t=t, v=v, u=int(t.timestamp())), times, **options)

    return read_rows
