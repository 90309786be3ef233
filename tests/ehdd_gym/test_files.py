"""No write loses a pipe, a log, or a file's permissions."""

import os
import stat

import pytest
from support import run_python

import baselines
from ehdd_gym import files

posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs pipes, links and modes")


@posix_only
def test_a_pipe_stays_a_pipe_and_gets_only_a_whole_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with pytest.raises(ZeroDivisionError), files.atomic_write(tmp_path / "link") as file:
        file.write(b"half")
        raise ZeroDivisionError
    files.write_text(tmp_path / "link", "whole")
    assert os.read(reader, 100) == b"whole" and (tmp_path / "pipe").is_fifo()
    os.close(reader)


@posix_only
def test_a_log_that_is_standard_output_is_added_to(tmp_path):
    (tmp_path / "log").write_text("earlier\n")
    code = "import os; os.dup2(os.open('log', os.O_WRONLY | os.O_APPEND), 1)\nfrom ehdd_gym import files\n"
    run_python(code + "files.write_text('/dev/stdout', 'table')", cwd=tmp_path)
    assert (tmp_path / "log").read_text() == "earlier\ntable"


@posix_only
def test_a_private_file_or_folder_stays_private(tmp_path):
    (tmp_path / "file").touch(0o600)
    (tmp_path / "link").symlink_to("file")
    with files.atomic_write(tmp_path / "link") as draft:
        assert stat.S_IMODE(os.fstat(draft.fileno()).st_mode) == 0o600
    (tmp_path / "run").mkdir(0o700)
    baselines.train({"n_sensors": 1}, "q-learning", steps=512, evaluations=1).save(tmp_path / "run")
    assert [stat.S_IMODE((tmp_path / name).stat().st_mode) for name in ("file", "run")] == [0o600, 0o700]
    assert (tmp_path / "link").is_symlink()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("name", ["a", "Zürich", "Zürich éàñ ☀️🔋", "東京", "W/m² µ °C"])
def test_unicode_text_is_read_as_it_was_written(name, encoding):
    text = f'scenarios = [{{ name = "{name}" }}]\nseeds = [1, 2]\n'
    assert files.decode(text.replace("\n", "\r\n").encode(encoding), "file") == text


@pytest.mark.parametrize("rows", [3, 3000])
@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1252", "Radiación (W/m²);Año"),
        ("cp1252", "P (µW);T (°C)"),
        ("cp1251", "Время;Освещённость"),
        ("cp932", "時刻;日射量"),
    ],
)
def test_a_header_in_a_code_page(encoding, header, rows):
    text = f"{header}\n" + "01.01.2024 10:00;412,5\n" * rows
    assert files.decode(text.encode(encoding), "file") == text
