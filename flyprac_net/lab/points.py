"""The rows of a result table: our figure beside the paper's."""

import csv
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from flyprac_net.lab.estimate import Estimate


class Setting(NamedTuple):
    """Named as in the paper. None is a value that does not apply, or that the paper does not state."""

    scheme: str
    ber: float
    g: int | None = None
    payload: int | None = None
    R: int | None = None
    s: int | None = None
    w: int | None = None
    relay: str | None = None
    """The mode of the one relay, if there is one."""
    bits: int | None = None
    """Of a symbol or a segment, in the formulas."""


@dataclass(frozen=True)
class Point:
    setting: Setting
    metric: str
    ours: Estimate | None = None
    """Simulated, or counted by Monte Carlo."""
    computed: float | None = None
    paper: float | None = None
    samples: int | None = None
    note: str = ""


class PaperTable(NamedTuple):
    values: dict[Setting, dict[str, float]]
    """By setting and metric."""
    rate: float | None


@cache
def paper_table(experiment: str) -> PaperTable:
    """The paper's simulation results for one experiment."""
    lines = files("flyprac_net.lab").joinpath("paper_results.csv").read_text("utf-8").splitlines()
    values: dict[Setting, dict[str, float]] = {}
    rate = None
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        if row["experiment"] == experiment:
            g, payload, r, s, w = (
                int(row[key]) if row[key] else None for key in ("g", "payload", "R", "s", "w")
            )
            relay = None if row["hops"] == "1" else "recode" if row["scheme"] == "fly-prac" else "forward"
            setting = Setting(row["scheme"], float(row["ber"]), g, payload, r, s, w, relay)
            values.setdefault(setting, {})[row["metric"]] = float(row["value"])
            rate = float(row["rate_bps"]) if row["rate_bps"] else None
    return PaperTable(values, rate)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([f"{cell:.7g}" if isinstance(cell, float) else cell for cell in row] for row in rows)


def write_points(path: Path, points: Iterable[Point]) -> None:
    header = (
        *Setting._fields,
        "metric",
        "ours",
        "margin_95",
        "computed",
        "paper",
        "ours_over_paper",
        "samples",
        "note",
    )
    write_csv(path, header, map(_cells, points))


def _cells(point: Point) -> tuple[object, ...]:
    mean, margin = point.ours or (None, None)
    ratio = mean / point.paper if mean is not None and point.paper else None
    return (
        *point.setting,
        point.metric,
        mean,
        margin,
        point.computed,
        point.paper,
        ratio,
        point.samples,
        point.note,
    )
