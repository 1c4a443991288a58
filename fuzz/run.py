"""Fuzzes each target with atheris. `make fuzz` runs this on C code built with ASan and UBSan.

An input that fails is left in found/, where the test suite replays it: commit it with the fix.
"""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path
from random import Random

SEEDS = 28
HERE = Path(__file__).resolve().parent
TARGETS = sorted(path.stem for path in HERE.glob("targets/[a-z]*.py"))


def fuzz(name: str, seconds: int) -> None:
    import atheris

    with atheris.instrument_imports(include=["flyprac_net", "targets"]):
        target = importlib.import_module(f"targets.{name}")
    corpus = HERE.parent / "build/corpus" / name
    corpus.mkdir(parents=True, exist_ok=True)
    # The targets read their input as a long series of choices, so an empty one is a poor start.
    for seed in range(SEEDS):
        (corpus / f"seed-{seed}").write_bytes(Random(seed).randbytes(16 << seed % 7))
    options = f"-max_total_time={seconds} -timeout=60 -max_len=2048 -len_control=0 -print_final_stats=1"
    keep = f"-artifact_prefix={HERE}/found/{name}-"
    atheris.Setup([sys.argv[0], *options.split(), "-report_slow_units=60", keep, str(corpus)], target.run)
    atheris.Fuzz()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=TARGETS)
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    args = parser.parse_args()
    (HERE / "found").mkdir(exist_ok=True)
    if len(args.targets) == 1:
        fuzz(args.targets[0], args.seconds)
    # libFuzzer ends the process when it is done, so each target gets its own.
    command = [sys.executable, __file__, f"--seconds={args.seconds}", "--targets"]
    failed = [name for name in args.targets if subprocess.run([*command, name]).returncode]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
