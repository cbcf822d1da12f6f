"""Output to a file that the shell has opened."""

import io
import os
import subprocess
import sys

import pytest

import ctmc_polling as cp
from ctmc_polling.cli import main
from ctmc_polling.model.io.gallery import gallery
from tests.support.manual import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/fd and /proc")

MODEL = str(gallery()["residing"])
EARLIER = b"an earlier line\n"
WRITERS = {
    "csv": ["solve", MODEL, "--csv"],
    "latex": ["analyze", MODEL, "--latex"],
    "drn": ["export", MODEL, "--caps", "2,2", "--format", "drn", "--output"],
    "sweep": ["sweep", MODEL, "--vary", "Q1.arrival_rate=0.1,0.2", "--workers", "1", "--latex"],
}


@pytest.fixture
def log(tmp_path):
    (file := tmp_path / "log.txt").write_bytes(EARLIER)
    with file.open("ab") as stream:
        yield file, stream.fileno()


def run(arguments, **streams):
    return subprocess.run([sys.executable, "-m", "ctmc_polling", *arguments], cwd=ROOT, timeout=300, **streams)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["ab", "wb"])
def test_the_files_come_after_what_was_there_and_before_the_table(mode, tmp_path, capsys):
    csv, latex, log = (tmp_path / name for name in ("t.csv", "t.tex", "log.txt"))
    assert main(["analyze", MODEL, "--csv", str(csv), "--latex", str(latex)]) == 0
    with log.open(mode, buffering=0) as stream:
        stream.write(EARLIER)
        run(["analyze", MODEL, "--csv", "/dev/stdout", "--latex", "/dev/stderr"], stdout=stream, stderr=stream)
    assert log.read_bytes() == EARLIER + csv.read_bytes() + latex.read_bytes() + capsys.readouterr().out.encode()


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("folder", ["/dev/fd", "/proc/self/fd", "/proc/thread-self/fd"])
def test_every_writer_adds_to_a_descriptor(writer, folder, log, tmp_path):
    file, number = log
    (link := tmp_path / "link").symlink_to(f"{folder}/{number}")
    for path in (tmp_path / "plain", f"{folder}/{number}", link):
        assert main([*WRITERS[writer], str(path)]) == 0
    assert file.read_bytes() == EARLIER + 2 * (tmp_path / "plain").read_bytes()


@pytest.mark.slow
def test_a_descriptor_of_the_parent_is_added_to(log):
    file, number = log
    run([*WRITERS["latex"], f"/proc/{os.getpid()}/fd/{number}"], stdout=subprocess.DEVNULL, check=True)
    assert file.read_bytes().startswith(EARLIER + b"\\begin{tabular}")


def test_a_solution_that_is_appended_opens(log, tmp_path):
    file, number = log
    assert main(["solve", MODEL, "--save", f"/dev/fd/{number}"]) == 0
    content = io.BytesIO(file.read_bytes())
    assert content.readline() == EARLIER
    (saved := tmp_path / "saved.npz").write_bytes(content.read())
    assert cp.load_solution(saved).queue_lengths().mean()[0] == pytest.approx(0.8, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sweep", MODEL, "--vary", "load=0.1", "--output"], "must be an ordinary file"),
        (["export", MODEL, "--format", "mtx", "--output"], "has several files"),
        (["export", MODEL, "--format", "prism", "--output"], "has several files"),
    ],
)
def test_what_a_stream_cannot_hold_is_refused(arguments, message, log, capsys):
    file, number = log
    assert main([*arguments, f"/dev/fd/{number}"]) == 2
    assert message in capsys.readouterr().err
    assert file.read_bytes() == EARLIER


def test_a_descriptor_for_reading_is_refused(log, capsys):
    with log[0].open("rb") as stream:
        assert main([*WRITERS["csv"], f"/dev/fd/{stream.fileno()}"]) == 2
    assert "cannot write" in capsys.readouterr().err
    assert log[0].read_bytes() == EARLIER


def test_the_file_that_is_printed_to_is_not_replaced(log):
    file, number = log
    done = run([*WRITERS["csv"], file], stdout=number, stderr=subprocess.PIPE)
    assert (done.returncode, file.read_bytes()) == (2, EARLIER)
    assert b"named twice" in done.stderr
