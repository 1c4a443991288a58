import hashlib
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.blocks import KEY, Pipe, make_file, partial_files, statuses, tree

from flyprac_net.errors import FlypracError
from flyprac_net.files import Outgoing, Progress, Store, printable


def test_every_size_around_a_block_arrives_and_no_block_is_too_long(source, out, key):
    for size in [0, 1, *range(180, 300, 3), 512, 1000]:
        path = make_file(source / f"{size}", size, seed=size)
        pipe = Pipe([path], out, size=300, key=key).run()
        (report,) = pipe.sent
        assert (report.stored, report.size) == (True, size)
        assert report.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
        assert pipe.received == pipe.sent
        assert max(map(len, pipe.blocks)) <= 300
    assert tree(out) == tree(source)


def test_a_plain_transfer_needs_no_reply_before_its_last_block_and_leaves_nothing_behind(source, out):
    pipe = Pipe([make_file(source / "a", 100_000)], out, size=30_000, window=99)
    pipe.step()
    assert (len(pipe.blocks), pipe.outgoing.remaining) == (4, 0)
    assert pipe.run().replies == [b""] * 4
    assert os.listdir(out) == ["a"]


def test_framing_and_sealing_cost_under_half_a_percent(source, out):
    pipe = Pipe([make_file(source / "a", 400_000)], out, size=20_000, key=KEY).run()
    assert pipe.bytes_sent < 400_000 * 1.005


def test_blocks_too_small_for_a_record_are_exceeded(source, out, key):
    make_file(source / ("n" * 255), 2000)
    pipe = Pipe([source], out, size=1, key=key).run()
    assert tree(out / "source") == tree(source)
    assert pipe.bytes_sent < 3 * 2000


def test_a_tree_keeps_empty_folders_times_and_the_executable_bit(source, out, key):
    make_file(source / "bin/run", 5000).chmod(0o4755)
    make_file(source / "plain", 10)
    (source / "empty/inner").mkdir(parents=True)
    paths = sorted(source.rglob("*"))
    for number, path in enumerate(paths):
        os.utime(path, ns=(0, (number - 1) * 10**17 + 123))
    Pipe([f"{source}/"], out, key=key).run()
    assert tree(out / "source") == tree(source)
    for path in paths:
        assert (out / path.relative_to(source.parent)).stat().st_mtime_ns == path.stat().st_mtime_ns
    assert (out / "source/bin/run").stat().st_mode & 0o7100 == 0o100
    assert (out / "source/plain").stat().st_mode & 0o111 == 0


def test_small_files_share_blocks(source, out):
    for number in range(600):
        make_file(source / f"{number}", 20, seed=number)
    pipe = Pipe([source], out, size=300_000).run()
    assert len(pipe.blocks) == 3
    assert tree(out / "source") == tree(source)


def test_any_legal_name_arrives(source, out, key):
    names = [
        b" a b ",
        b"new\nline",
        b"x" * 255,
        b"\xff\xfe",
        b"\x1b[2J",
        b"-",
        b"back\\slash",
        b"...",
        b".flyprac",
    ]
    for name in names:
        make_file(source / os.fsdecode(name), 10)
    pipe = Pipe([source], out, key=key).run()
    assert sorted(os.listdir(os.fsencode(out / "source"))) == sorted(names)
    assert all(report.message.isprintable() for report in pipe.sent + pipe.received)


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("größe 1", "größe 1"),
        ("a\nb\x1b[0m", r"a\nb\x1b[0m"),
        (b"\xff", r"\xff"),
        ("\u202e\x9b", r"\u202e\x9b"),
    ],
)
def test_names_are_shown_as_text(name, shown):
    assert printable(name) == shown


def test_symlinks_and_special_files_are_skipped_with_a_warning(source, out):
    (source / "link").symlink_to(make_file(source / "a", 10))
    (source / "loop").symlink_to(source)
    os.mkfifo(source / "fifo")
    pipe = Pipe([source], out).run()
    skipped = dict.fromkeys(["source/link", "source/loop", "source/fifo"], "skipped")
    assert statuses(pipe.sent) == {"source/a": "stored", **skipped}
    assert os.listdir(out / "source") == ["a"]


def test_paths_that_cannot_be_sent_are_named_before_anything_is(source):
    (source / "link").symlink_to(make_file(source / "a/x", 1))
    make_file(source / "b/x", 2)
    for paths, message in [
        ([source / "missing"], "missing: No such file"),
        ([source / "a/x", source / "b/x"], "both be stored as x"),
        ([source / "link"], "link is a symlink"),
        (["/"], "no name"),
        (["-"], "--name"),
        ([], "nothing to send"),
    ]:
        with pytest.raises(FlypracError, match=message):
            Outgoing(paths)


def test_a_dot_is_stored_under_the_folders_name_and_a_repeated_path_once(source, out, monkeypatch):
    make_file(source / "a", 1)
    monkeypatch.chdir(source)
    assert [report.path for report in Pipe([".", source], out).run().sent] == ["source/a"]


@pytest.mark.parametrize("overwrite", [False, True])
def test_an_identical_file_counts_as_stored_and_is_not_sent_again(source, out, key, overwrite):
    make_file(out / "a", 200_000)
    pipe = Pipe([make_file(source / "a", 200_000)], out, key=key, overwrite=overwrite).run()
    assert statuses(pipe.sent) == statuses(pipe.received) == {"a": "identical"}
    assert pipe.bytes_sent < 5 * pipe.size
    assert not partial_files(out)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("change", ["first byte", "middle byte", "last byte", "length"])
def test_a_different_file_is_kept_unless_overwriting_and_the_rest_go_on(source, out, key, overwrite, change):
    new = make_file(source / "a", 50_000).read_bytes()
    old = bytearray(new + b"!" if change == "length" else new)
    old[{"first byte": 0, "middle byte": 30_000}.get(change, -1)] ^= 1
    (out / "a").write_bytes(old)
    pipe = Pipe([source / "a", make_file(source / "b", 9000, 1)], out, key=key, overwrite=overwrite).run()
    assert (
        statuses(pipe.sent)
        == statuses(pipe.received)
        == {"a": "stored" if overwrite else "failed", "b": "stored"}
    )
    assert (out / "a").read_bytes() == (new if overwrite else old)
    assert overwrite or "--overwrite" in pipe.sent[0].reason
    assert not partial_files(out)


@pytest.mark.parametrize("change", ["edit", "edit keeping the time", "grow", "shrink"])
def test_a_source_that_changes_while_it_is_read_fails_alone(source, out, change):
    path = make_file(source / "a", 100_000)
    before = path.stat()
    pipe = Pipe([path, make_file(source / "b", 10)], out).steps(3)
    while path.stat().st_ctime_ns == before.st_ctime_ns:  # File times have coarse ticks.
        make_file(path, {"grow": 100_001, "shrink": 5}.get(change, 100_000), seed=1)
    if change == "edit keeping the time":
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    pipe.run()
    assert statuses(pipe.sent) == statuses(pipe.received) == {"a": "failed", "b": "stored"}
    assert "changed while" in pipe.sent[0].reason
    assert os.listdir(out) == ["b"]


def test_a_file_that_vanishes_is_named_and_the_rest_go_on(source, out):
    pipe = Pipe([make_file(source / name, 10) for name in "abc"], out)
    (source / "b").unlink()
    assert statuses(pipe.run().sent) == {"a": "stored", "b": "failed", "c": "stored"}
    assert pipe.outgoing.progress == Progress(20, 20, 2, 2)


@pytest.mark.skipif(not os.path.exists("/proc/version"), reason="needs /proc")
def test_a_file_that_lies_about_its_size_is_not_stored_as_empty(out):
    (report,) = Pipe(["/proc/version"], out).run().sent
    assert report.failed
    assert os.listdir(out) == []


def test_progress_counts_only_what_is_confirmed(source, out):
    pipe = Pipe([make_file(source / "a", 50_000), make_file(source / "b", 5)], out)
    pipe.step(lose_reply=True)
    assert pipe.outgoing.progress == Progress(0, 50_005, 0, 2)
    assert 4000 < pipe.steps(1).outgoing.progress.confirmed_bytes < 4096
    assert pipe.run().outgoing.progress == Progress(50_005, 50_005, 2, 2)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("same", [False, True])
def test_senders_of_one_name_in_parallel_threads_never_mix(source, out, key, overwrite, same):
    store, count = Store(out, key=key, overwrite=overwrite), 6
    paths = [make_file(source / f"{number}/a", 60_000, seed=number) for number in range(count)]
    pipes = [Pipe([paths[0] if same else path], out, store=store, key=key) for path in paths]
    start = threading.Barrier(count)
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(lambda pipe: (start.wait(), pipe.run()), pipes))
    stored = [pipe.sent[0].sha256 for pipe in pipes if pipe.sent[0].stored]
    assert len(stored) == (count if same or overwrite else 1)
    assert hashlib.sha256((out / "a").read_bytes()).hexdigest() in stored
    assert not partial_files(out)


def test_no_descriptor_stays_open_between_blocks(source, out, key):
    make_file(source / "deep/er/a", 50_000)
    before = len(os.listdir("/dev/fd"))
    pipe = Pipe([source], out, key=key).steps(3)
    pipe.outgoing.close()
    assert len(os.listdir("/dev/fd")) == before
