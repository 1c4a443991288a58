"""The speed results beside their targets. Every figure is the median of its row's runs."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import StatisticsError, median

from harness import Results

Figure = Callable[..., float]
Verdict = tuple[str, bool]
"""What was measured, and whether that meets the target."""
DAEMONS = ("send", "relay", "receive")
MEMORY_LIMIT_MB = 150
# What counts as "the same" memory and as time "in proportion", for a file a hundred times as large.
MEMORY_TOLERANCE = 1.25
TIME_TOLERANCE = 1.25


def _median(results: Results, row: str, key: str = "mbit_s", node: str = "") -> float:
    return median(run[key][node] if node else run[key] for run in results.under(row))


def _beside_peers(row: str, figure: Figure) -> Verdict:
    ours, srt, uftp = figure(row), figure("srt"), figure("uftp")
    return f"{ours:.0f} Mbit/s; SRT {srt:.0f}, uftp {uftp:.0f}", ours >= max(srt, uftp) > 0


def _keyed(figure: Figure) -> Verdict:
    ours, direct, quic = figure("keyed"), figure("direct"), figure("aioquic")
    text = f"{ours:.0f} Mbit/s: {ours / direct:.0%} of that, {ours / quic:.0f} times aioquic's {quic:.0f}"
    return text, ours >= max(0.8 * direct, 15 * quic)


def _through(row: str, figure: Figure) -> Verdict:
    ratio = figure(row) / figure("direct")
    return f"{figure(row):.0f} Mbit/s: {ratio:.0%} of the direct rate", ratio >= 0.5


def _product(figure: Figure) -> Verdict:
    ours, bare, whole = (figure("product", key) for key in ("flyprac", "isal", "isal_with_tables"))
    return f"{ours:.1f} GB/s; ISA-L {bare:.1f}, or {whole:.1f} with its table set-up", ours >= 0.8 * bare


def _receiver_ns(figure: Figure, row: str) -> float:
    return 1e9 * figure(row, "cpu_seconds", "receive") / figure(row, "bytes")


def _repair_cost(row: str, clean_row: str, most: float, figure: Figure) -> Verdict:
    noisy, clean = _receiver_ns(figure, row), _receiver_ns(figure, clean_row)
    text = f"{noisy / clean:.1f} times ({noisy:.0f} ns against {clean:.0f}), at {figure(row):.1f} Mbit/s"
    return text, noisy <= most * clean and figure(row) > 0


def _memory(figure: Figure) -> Verdict:
    peaks = {node: [figure(row, "peak_mb", node) for row in ("small", "large")] for node in DAEMONS}
    text = "; ".join(f"{node} {small:.0f} and {large:.0f} MB" for node, (small, large) in peaks.items())
    return text, all(
        large < min(MEMORY_TOLERANCE * small, MEMORY_LIMIT_MB) for small, large in peaks.values()
    )


def _time(figure: Figure) -> Verdict:
    text = f"{figure('small', 'seconds'):.2f} s and {figure('large', 'seconds'):.1f} s"
    return text, TIME_TOLERANCE * figure("large") >= figure("small") > 0


def _idle(figure: Figure) -> Verdict:
    loads = {node: figure("idle", node) for node in ("receive", "relay", "shim")}
    return ", ".join(f"{node} {load:.1f}%" for node, load in loads.items()), max(loads.values()) < 1


TARGETS: list[tuple[str, str, Callable[[Figure], Verdict]]] = [
    ("A 400 MB file", "as fast as SRT and uftp", partial(_beside_peers, "direct")),
    ("With a key", "80% of that, 15 times aioquic", _keyed),
    ("Through one relay", "half the direct rate", partial(_through, "relay")),
    ("Through the shim at BER 1e-4", "half the direct rate", partial(_through, "shim")),
    ("GF(2^8) product, 128 rows of 1440 bytes", "0.8 times ISA-L", _product),
    (
        "Receiver's CPU per byte, BER 1e-4",
        "3 times a clean link's",
        partial(_repair_cost, "shim", "direct", 3),
    ),
    ("The same at 20 Mbit/s", "3 times", partial(_repair_cost, "paced-1e-4", "paced-clean", 3)),
    ("Receiver's CPU per byte, BER 1e-3", "10 times", partial(_repair_cost, "shim-1e-3", "direct", 10)),
    ("The same at 20 Mbit/s", "10 times", partial(_repair_cost, "paced-1e-3", "paced-clean", 10)),
    ("Peak memory for 30 MB and 3 GB", f"the same, under {MEMORY_LIMIT_MB} MB", _memory),
    ("Time for 30 MB and 3 GB", "in proportion", _time),
    ("An idle daemon", "under 1% of a core", _idle),
    ("The first row without SHA instructions", "as fast as SRT and uftp", partial(_beside_peers, "no-sha")),
]


def rows(results: Results) -> Iterator[list[str]]:
    yield ["Work", "Measured", "Target", "Met"]
    for work, target, judge in TARGETS:
        try:
            measured, met = judge(partial(_median, results))
        except (StatisticsError, ZeroDivisionError):
            yield [work, "no result", target, ""]
        else:
            yield [work, measured, target, "yes" if met else "**no**"]
