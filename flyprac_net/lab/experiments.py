"""The paper's simulations, on the product's machines, with `auto` and the missing baselines added."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from flyprac_net.channel.settings import Channel
from flyprac_net.lab.baselines import shannon_limit, tuned_reed_solomon
from flyprac_net.lab.estimate import Estimate
from flyprac_net.lab.formulas import recovered_without_stop
from flyprac_net.lab.points import Point, Setting, paper_table
from flyprac_net.lab.setup import Exposure, Setup
from flyprac_net.lab.simulation import Simulator, Summary
from flyprac_net.settings import Coding, Hop, RelayMode, Scheme
from flyprac_net.wire.data import packet_overhead

# Where the paper states none. The first gives its S-PRAC's packet counts; the others are its usual ones.
ASSUMED_GENERATION_SIZE = 100
ASSUMED_SEGMENTS = 4
ASSUMED_RATE = 5e6

AUTO_IN_SMALL_PACKETS = "auto (paper's packet size)"
_HEADERS = packet_overhead(keyed=False) + Hop.overhead
_SMALL_MTU = 900 + 10 + _HEADERS
_FEWEST_AUTO_RUNS = 3


def _completion_ms(summary: Summary, rate: float) -> Estimate:
    return summary.per_generation(lambda run: 8 * run.source.coded_bytes / rate + run.cpu_seconds).scaled(
        1000
    )


_DERIVED: dict[str, Callable[[Summary, float], Estimate]] = {
    "goodput_kbps": lambda summary, rate: summary.figures["payload_efficiency"].scaled(rate / 1000),
    "wire_goodput_kbps": lambda summary, rate: summary.figures["efficiency"].scaled(rate / 1000),
    "completion_ms": _completion_ms,
    "cpu_ms": lambda summary, _: summary.per_generation(lambda run: run.cpu_seconds).scaled(1000),
    "recovery_percent": lambda summary, _: summary.ratio(
        lambda run: 100 * run.recovered, lambda run: run.damaged
    ),
}


def _setup(setting: Setting, exposure: Exposure, times_symbols: bool) -> Setup:
    channel, relays = Channel(ber=setting.ber), int(setting.relay is not None)
    mode = RelayMode(setting.relay or "recode")
    setup = Setup(Coding(), channel, relays, mode, exposure=exposure, times_symbols=times_symbols)
    if setting.scheme == AUTO_IN_SMALL_PACKETS:
        return replace(setup, mtu=_SMALL_MTU)
    scheme = Scheme(setting.scheme)
    return replace(setup, coding=Coding(scheme, setting.g, setting.payload, setting.R, setting.s, setting.w))


def _completed(setting: Setting) -> Setting:
    """With our choice for what the paper leaves unstated."""
    segmented = setting.scheme in ("fly-prac", "s-prac")
    segments = setting.s or (ASSUMED_SEGMENTS if segmented else None)
    return setting._replace(g=setting.g or ASSUMED_GENERATION_SIZE, s=segments)


def _as(scheme: str, setting: Setting) -> Setting:
    """Another scheme on the same channel, generation and payload."""
    relay = setting.relay and "recode"
    return Setting(scheme, setting.ber, setting.g, setting.payload, relay=relay)


def _with_auto(settings: list[Setting]) -> list[Setting]:
    return [_as("auto", setting) for setting in settings]


def _with_prac_and_auto(settings: list[Setting]) -> list[Setting]:
    return [_as("prac", setting) for setting in settings] + _with_auto(settings)


def _with_other_relays(settings: list[Setting]) -> list[Setting]:
    """The paper changes scheme and relay at once. These change one at a time."""
    modes = [mode.value for mode in RelayMode]
    others = [each._replace(relay=mode) for each in settings if each.R != 10 for mode in modes]
    plain = [_as("rlnc", each)._replace(relay=mode) for each in settings for mode in ("discard", "forward")]
    return others + plain + _with_auto(settings)


def _with_free_auto(settings: list[Setting]) -> list[Setting]:
    # The best setting of the paper's plot against s, which its goodput table lacks.
    best = [each._replace(s=25) for each in settings if each.R == 25]
    return best + [
        Setting(scheme, each.ber) for scheme in (AUTO_IN_SMALL_PACKETS, "auto") for each in settings
    ]


@dataclass(frozen=True)
class Simulated:
    """The settings of one of the paper's tables, some more, and what to measure on each."""

    table: str
    metrics: tuple[str, ...]
    more_settings: Callable[[list[Setting]], list[Setting]] = _with_auto
    exposure: Exposure = Exposure.PAYLOAD
    yardsticks: bool = False

    def _paper_values(self) -> dict[Setting, dict[str, float]]:
        return {_completed(setting): values for setting, values in paper_table(self.table).values.items()}

    def _plan(self, runs: int) -> dict[Setting, tuple[Setup, int]]:
        own = list(self._paper_values())
        timed = "decoding_delay" in self.metrics
        setups = {setting: _setup(setting, self.exposure, timed) for setting in own + self.more_settings(own)}
        fewest = min(runs, _FEWEST_AUTO_RUNS)
        return {setting: (setup, max(runs // setup.blocks, fewest)) for setting, setup in setups.items()}

    def steps(self, runs: int) -> int:
        return sum(count for _, count in self._plan(runs).values())

    def points(self, simulator: Simulator, runs: int) -> Iterator[Point]:
        rate, paper = paper_table(self.table).rate or ASSUMED_RATE, self._paper_values()
        for setting, (setup, count) in self._plan(runs).items():
            summary = simulator.simulate(setup, count)
            generations = sum(run.generations for run in summary.results)
            for metric in self.metrics:
                ours = _DERIVED[metric](summary, rate) if metric in _DERIVED else summary.figures[metric]
                theirs = paper.get(setting, {}).get(metric)
                note = summary.caveat or _remark(setting, metric, theirs)
                yield Point(
                    setting, metric, ours, _without_stop(setting, metric, summary), theirs, generations, note
                )
        if self.yardsticks:
            for setting in dict.fromkeys(_as("", each) for each in paper):
                yield from _yardsticks(setting, rate)


def _remark(setting: Setting, metric: str, theirs: float | None) -> str:
    if metric == "sent" and theirs and setting.g and setting.R:
        least = setting.g + (setting.g - 1) // (setting.R - 1)
        if theirs < least:
            return f"the paper's value is below the {least} that an error-free link needs"
    return ""


def _without_stop(setting: Setting, metric: str, summary: Summary) -> float | None:
    """What fly-prac would recover if it did not stop at R - 1 valid packets. The paper's figures fit this."""
    if metric not in ("recovered", "recovery_percent") or not (setting.R and setting.payload and setting.s):
        return None
    share = recovered_without_stop(setting.ber, setting.R, setting.payload, setting.s)
    return share * (summary.figures["damaged"].mean if metric == "recovered" else 100)


def _yardsticks(setting: Setting, rate: float) -> Iterator[Point]:
    ber, payload, kbps = setting.ber, setting.payload or 1, rate / 1000
    for metric, headers in (("goodput_kbps", 0), ("wire_goodput_kbps", _HEADERS)):
        code = tuned_reed_solomon(ber, payload, headers)
        note = f"computed; corrects {code.corrects} bytes in each of {len(code.lengths)} code words"
        goodput = kbps * code.efficiency(ber, headers)
        yield Point(Setting("Reed-Solomon", ber, payload=payload), metric, computed=goodput, note=note)
        yield Point(
            Setting("Shannon limit", ber), metric, computed=kbps * shannon_limit(ber), note="computed"
        )


_TIMES = ("completion_ms", "cpu_ms", "sent")
_RECOVERY = ("goodput_kbps", "wire_goodput_kbps", "recovery_percent")

SIMULATED = {
    "goodput-vs-ber": Simulated(
        "goodput-vs-ber",
        ("goodput_kbps", "wire_goodput_kbps", "sent", "cpu_ms"),
        _with_prac_and_auto,
        yardsticks=True,
    ),
    "time-vs-generation": Simulated("time-vs-generation", _TIMES),
    "time-vs-payload": Simulated("time-vs-payload", _TIMES),
    "segments": Simulated("segments", _RECOVERY),
    "group-size": Simulated("group-size", _RECOVERY),
    "relay": Simulated("relay", ("sent", "sent_last_hop", "completion_ms"), _with_other_relays),
    "sparse": Simulated("sparse", ("sent", "decoding_delay")),
    "recoverability": Simulated("recoverability", ("sent", "recovered")),
    "auto": Simulated(
        "goodput-vs-ber", ("efficiency", "transfer_efficiency"), _with_free_auto, Exposure.IP_PACKET
    ),
}
