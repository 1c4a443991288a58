import os
import random

import pytest
from support.blocks import KEY, deliver, make_file, one_way_blocks, partial_files, statuses, tree

from flyprac_net.files import Outgoing, system


@pytest.fixture
def paths(source):
    sizes = {"a": 30_000, "b": 0, "c": 100, "d": 30_000}
    return [make_file(source / name, size, seed=ord(name)) for name, size in sizes.items()]


def test_a_second_run_repeats_the_first_until_a_source_changes(paths, key):
    first = one_way_blocks(paths, key=key)
    assert one_way_blocks(paths, key=key) == first
    assert Outgoing(paths, key=key, one_way=True, cut=b"other options").transfer != first[0]
    os.utime(paths[2], (1, 1))
    assert one_way_blocks(paths, key=key)[0] != first[0]


def test_the_sender_says_sent_and_never_stored(paths):
    outgoing = Outgoing(paths, one_way=True)
    while outgoing.next_block(4096):
        pass
    assert outgoing.done
    assert statuses(outgoing.take_reports()) == dict.fromkeys("abcd", "sent")


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_blocks_may_come_in_any_order_and_twice(source, out, paths, key, overwrite, seed):
    transfer, blocks = one_way_blocks(paths, key=key)
    order = random.Random(seed).sample(list(range(len(blocks))) * 2, 2 * len(blocks))
    for _ in range(2):
        ended, reports = deliver(out, transfer, blocks, order, key=key, overwrite=overwrite)
        assert ended
        assert sorted(report.path for report in reports if report.stored) == list("abcd")
        assert tree(out) == tree(source)
        assert not partial_files(out)


def test_a_lost_block_costs_only_its_own_file_which_is_named(source, out, paths, key):
    transfer, blocks = one_way_blocks(paths, key=key)
    ended, reports = deliver(out, transfer, blocks, [0, 1, *range(3, len(blocks))], key=key)
    assert not ended
    assert statuses(reports) == {"a": "failed", "b": "stored", "c": "stored", "d": "stored"}
    assert "of 30000 bytes are kept" in reports[-1].reason
    assert sorted(tree(out)) == ["b", "c", "d"]


@pytest.mark.parametrize("first_half", [0, 1])
def test_two_passes_with_opposite_holes_complete_everything(source, out, paths, key, first_half):
    transfer, blocks = one_way_blocks(paths, key=key)
    deliver(out, transfer, blocks, range(first_half, len(blocks), 2), key=key)
    assert not {"a", "d"} & set(tree(out))
    deliver(out, transfer, blocks, range(1 - first_half, len(blocks), 2), key=key)
    assert tree(out) == tree(source)
    assert not partial_files(out)


def test_a_pass_with_other_block_sizes_fills_the_holes_and_ends(source, out, paths):
    deliver(out, *one_way_blocks(paths[:1], size=4096), [0, 2, 3, 4])
    transfer, blocks = one_way_blocks(paths[:1], size=3000)
    ended, reports = deliver(out, transfer, blocks, [1, 2, *range(6, len(blocks))])
    assert (ended, statuses(reports)) == (True, {"a": "stored"})
    assert (out / "a").read_bytes() == paths[0].read_bytes()


def test_files_lost_whole_and_a_lost_end_are_reported(out, paths):
    transfer, blocks = one_way_blocks(paths)
    shared = next(index for index, block in enumerate(blocks) if paths[2].read_bytes() in block)
    ended, reports = deliver(out, transfer, blocks, set(range(len(blocks) - 1)) - {shared})
    assert not ended
    assert "nothing arrived of 2 files" in reports[-1].message
    assert "end of the transfer did not arrive" in reports[-1].message


def test_a_kill_between_ledger_and_rename_does_not_lock_the_file_out(source, out, paths, monkeypatch):
    def die(*_):
        raise KeyboardInterrupt

    recorded = one_way_blocks(paths, key=KEY)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(system, "rename_new", die)
        deliver(out, *recorded, key=KEY)
    deliver(out, *recorded, key=KEY)
    assert tree(out) == tree(source)
