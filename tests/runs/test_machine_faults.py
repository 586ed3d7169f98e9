"""A full disk, a drive without locks, and a parent that is killed."""

import errno
import subprocess
import sys
import time
from pathlib import Path

import filelock
import psutil
import pytest

import cosim
from cosim.runs.journal import Journal
from support import write

FULL_DISK = """
import resource, signal, cosim
import cosim.studies.simulate.streaming as streaming
if __name__ == "__main__":
    study = {"feeder": {"name": "ieee33"}, "time": {"steps": 2000}}
    cosim.simulate(study | {"time": {"steps": 2}})
    streaming._EVERY_SECONDS = 0
    streaming._SHARE_OF_TIME = 0.5
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))
    try:
        cosim.simulate(study, out="run")
    except cosim.ComputationError as error:
        print(len(error.partial.timeseries), error)
"""
ORPHANING = """
import os, time
from cosim.problem.workers import Workers
class Context: pass
if __name__ == "__main__":
    print(Workers(2).submit(lambda context, item: os.getpid(), Context(), None).result(), flush=True)
    time.sleep(60)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="limits a file's size as Linux does")
def test_a_full_disk_leaves_whole_rows_of_a_failed_run_and_the_result_in_memory():
    done = subprocess.run([sys.executable, write("full.py", FULL_DISK)], capture_output=True, text=True, check=True)
    assert done.stdout.startswith("2000 run: cannot be written")
    run = cosim.Run.load("run")
    assert run["status"] == "failed"
    assert 0 < len(run.timeseries) < 2000
    assert Path("run/timeseries.csv").read_text().endswith("\n")


def test_a_checkpoint_that_cannot_be_written_does_not_stop_the_work(caplog):
    journal = Journal(write("a file", "") / "folder", "x", resume=False)
    journal.put("key", int, 1)
    assert "--resume would lose work" in caplog.text


def test_a_folder_without_locks_is_used(monkeypatch, caplog):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert cosim.simulate("ieee33", out="run")["status"] == "complete"
    assert "has no file locks" in caplog.text


def test_workers_end_with_a_parent_that_is_killed():
    with subprocess.Popen([sys.executable, write("parent.py", ORPHANING)], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    deadline = time.monotonic() + 30
    while worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE:
        assert time.monotonic() < deadline
        time.sleep(0.1)
