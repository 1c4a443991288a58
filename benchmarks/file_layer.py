"""CPU cost of the file layer alone, beside SHA-256 of the same bytes in the same run.

python benchmarks/file_layer.py [--megabytes 200] [--small-files 10000] [--folder DIR]
"""

import argparse
import hashlib
import os
import resource
import tempfile
import time
from collections import Counter
from pathlib import Path

from flyprac_net.files import Outgoing, Store
from flyprac_net.keys import Key

BLOCK_BYTES = 360_000


def measure(source: Path, out: Path, key: Key | None) -> Counter[str]:
    """CPU seconds of each end and of a bare hash of each block, taken in turns to share the noise."""
    outgoing, spent = Outgoing([source], key=key), Counter[str]()
    incoming = Store(out, key=key).open(outgoing.transfer, False)
    began = time.monotonic()
    while not outgoing.done:
        start = time.process_time()
        block = outgoing.next_block(BLOCK_BYTES)
        assert block
        made = time.process_time()
        reply = incoming.write(spent["blocks"], block)
        written = time.process_time()
        hashlib.sha256(block)
        spent.update(send=made - start, receive=written - made, sha256=time.process_time() - written)
        outgoing.handle_reply(spent["blocks"], reply)
        assert all(report.stored for report in outgoing.take_reports() + incoming.take_reports())
        spent.update(blocks=1)
    spent.update(wall=time.monotonic() - began, bytes=outgoing.progress.confirmed_bytes)
    return spent


def peak_megabytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def one_large_file(scratch: Path, megabytes: int, key: Key | None) -> str:
    content = os.urandom(10**6)
    with (scratch / "large").open("wb") as file:
        file.writelines(content for _ in range(megabytes))
    spent = measure(scratch / "large", scratch / "out", key)
    ends = (
        f"{end} {megabytes / spent[end]:.0f} MB/s ({spent['sha256'] / spent[end]:.0%} of SHA-256 alone)"
        for end in ("send", "receive")
    )
    bare = megabytes / spent["sha256"]
    return f"{megabytes} MB: {', '.join(ends)}, SHA-256 {bare:.0f} MB/s, peak {peak_megabytes()} MB"


def many_small_files(scratch: Path, count: int, key: Key | None) -> str:
    for number in range(count):
        path = scratch / f"small/{number // 1000}/{number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(os.urandom(200))
    spent = measure(scratch / "small", scratch / "out", key)
    times = ", ".join(f"{part} {spent[part]:.2f} s" for part in ("send", "receive", "wall"))
    return f"{count} files: {spent['blocks']} blocks, {times}, peak {peak_megabytes()} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=200)
    parser.add_argument("--small-files", type=int, default=10_000)
    parser.add_argument("--folder", help="on the disk to be measured")
    args = parser.parse_args()
    for label, key in (("plain", None), ("keyed", Key.generate())):
        with tempfile.TemporaryDirectory(dir=args.folder) as scratch:
            if args.megabytes:
                print(label, one_large_file(Path(scratch), args.megabytes, key), flush=True)
            if args.small_files:
                print(label, many_small_files(Path(scratch), args.small_files, key), flush=True)


if __name__ == "__main__":
    main()
