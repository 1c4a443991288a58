import asyncio
import os

import pytest

from flyprac_daemons import watch
from flyprac_daemons.watch import LAST_RETRY_SECONDS, SETTLE_SECONDS, Backlog, scan
from flyprac_net.errors import FlypracError, TransferError


def sends(folder_at, seconds, refused=()):
    """What a backlog sends, and when, looking once a second."""
    backlog, sent = Backlog(), []
    for now in range(seconds):
        while names := backlog.next_batch(folder_at(now), now):
            sent.append((now, names))
            backlog.record(names, not set(names) & set(refused), now)
    return sent


def test_a_file_is_sent_once_it_has_stopped_changing_and_again_when_it_changes():
    sent = sends(lambda now: {"log": min(now, 10) + (now >= 50)}, 100)
    assert sent == [(10 + SETTLE_SECONDS, ["log"]), (50 + SETTLE_SECONDS, ["log"])]


def test_a_file_that_keeps_changing_does_not_hold_up_the_others():
    assert sends(lambda now: {"a": 0, "b": 0, "growing": now}, 20) == [(SETTLE_SECONDS, ["a", "b"])]


def test_failures_are_tried_ever_more_slowly_until_the_file_is_removed():
    times = [now for now, _ in sends(lambda now: {"a": 0} if now < 200 else {}, 400, refused=["a"])]
    assert times == [2, 4, 8, 16, 32, 64, 64 + LAST_RETRY_SECONDS, 64 + 2 * LAST_RETRY_SECONDS]


def test_a_refused_file_ends_up_travelling_alone():
    sent = [names for _, names in sends(lambda now: dict.fromkeys("abcdefgh", 0), 300, refused=["c"])]
    assert sorted(name for names in sent if "c" not in names for name in names) == list("abdefgh")
    assert sent[-3:] == [["c"]] * 3


def test_a_scan_sees_deep_changes_and_passes_over_hidden_names(tmp_path):
    (tmp_path / "folder/deep").mkdir(parents=True)
    (file := tmp_path / "folder/deep/file").write_text("one")
    (tmp_path / ".half-copied").touch()
    (tmp_path / "loop").symlink_to(tmp_path)
    before = scan(tmp_path)
    assert before.keys() == {"folder", "loop"}
    assert scan(tmp_path) == before
    written = file.stat()
    while file.stat().st_ctime_ns == written.st_ctime_ns:  # The file system's clock is coarse.
        file.write_text("two")
        os.utime(file, ns=(written.st_atime_ns, written.st_mtime_ns))
    after = scan(tmp_path)
    assert (after["folder"] != before["folder"], after["loop"] != before["loop"]) == (True, False)


def test_watching_outlives_errors_and_sends_what_changed_during_a_send(tmp_path, monkeypatch):
    for name in ("POLL_SECONDS", "SETTLE_SECONDS", "FIRST_RETRY_SECONDS", "MAX_POLL_SECONDS"):
        monkeypatch.setattr(watch, name, 0.001)
    (file := tmp_path / "file").write_text("old")
    seen = []

    async def send(paths):
        seen.append([path.read_text() for path in paths])
        if len(seen) == 1:
            raise TransferError("nobody answers")
        if len(seen) == 3:
            file.write_text("newer")
        if len(seen) == 4:
            raise StopAsyncIteration
        return len(seen) == 3

    with pytest.raises(StopAsyncIteration):
        asyncio.run(asyncio.wait_for(watch.watch(tmp_path, send), 60))
    assert seen == [["old"], ["old"], ["old"], ["newer"]]


def test_a_missing_folder_is_one_clear_error(tmp_path):
    with pytest.raises(FlypracError, match=r"cannot watch .*absent: No such file"):
        asyncio.run(watch.watch(tmp_path / "absent", None))
