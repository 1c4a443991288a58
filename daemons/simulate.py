"""`flyprac simulate`: the product's own machines, on a virtual clock."""

import click

from flyprac_daemons.channel_options import channel_options
from flyprac_daemons.lab_options import estimate_text, runs_options, steps_bar
from flyprac_daemons.options import coding_options, examples, json_option, mode_option
from flyprac_daemons.output import Output, counted
from flyprac_net.channel.settings import Channel
from flyprac_net.lab.setup import AUTO_GENERATIONS, CONSISTENCY_RULE_CAP, USUAL_CAP, Exposure, Setup
from flyprac_net.settings import Coding, RelayMode

# Each figure's decimals and meaning.
_FIGURES = {
    "sent": (1, "packets from the source, until the generation could be decoded"),
    "sent_last_hop": (1, "the same, on the hop into the receiver"),
    "damaged": (1, "packets that arrived damaged, at all nodes"),
    "recovered": (1, "of those, repaired"),
    "decoding_delay": (1, "packets on the last hop until a source symbol was known"),
    "efficiency": (3, "data per byte of the `sent` packets, with all their headers"),
    "payload_efficiency": (3, "the same with no headers charged, as in the paper"),
    "transfer_efficiency": (3, "data per byte that the source really sent, overshoot included"),
}


@click.command(
    epilog=examples(
        "flyprac simulate --ber 5e-4 --relays 1",
        "flyprac simulate --scheme fly-prac --generation-size 100 --payload 700 --segments 4 --ber 5e-5",
    )
)
@coding_options
@channel_options
@click.option(
    "--relays", type=int, default=0, metavar="N", help="Relays in the chain. Every hop has the channel."
)
@mode_option
@click.option(
    "--mtu", type=int, default=Setup.mtu, show_default=True, metavar="BYTES", help="Largest packet."
)
@click.option(
    "--errors-on",
    type=click.Choice([exposure.value for exposure in Exposure]),
    default=Setup.exposure.value,
    show_default=True,
    help="payload spares headers, CRCs and feedback, like the paper; ip-packet hits IP and UDP too.",
)
@click.option(
    "--generations",
    type=int,
    metavar="N",
    help=f"Generations in one run.  [default: {AUTO_GENERATIONS} for auto, which has to tune; otherwise 1]",
)
@click.option(
    "--cap",
    type=int,
    metavar="N",
    help="Stop a run when a generation has taken N packets per source packet.  "
    f"[default: {USUAL_CAP}; {CONSISTENCY_RULE_CAP} for prac and s-prac]",
)
@runs_options(30, "Transfers to average over.")
@json_option
def command(
    coding: Coding,
    channel: Channel,
    seed: int,
    relays: int,
    mode: str,
    mtu: int,
    errors_on: str,
    generations: int | None,
    cap: int | None,
    runs: int,
    jobs: int | None,
    as_json: bool,
) -> None:
    """Run the protocol on a virtual clock, and report means per generation with 95% intervals."""
    with Output(as_json) as out:
        setup = Setup(coding, channel, relays, RelayMode(mode), mtu, Exposure(errors_on), generations, cap)
        from flyprac_net.lab.simulation import Simulator, usable_cores

        with (
            steps_bar(runs) as advance,
            Simulator(min(jobs or usable_cores(), runs), seed, advance) as simulator,
        ):
            summary = simulator.simulate(setup, runs)
        figures, done = summary.figures, len(summary.results)
        out.summary = {
            **{name: figure.mean for name, figure in figures.items()},
            "margins_95": {name: figure.margin for name, figure in figures.items()},
            "runs": done,
            "generations": sum(run.generations for run in summary.results),
            "packets_sent": sum(run.source.packets for run in summary.results),
            "capped": bool(summary.stopped),
            "capped_runs": len(summary.stopped),
            "cap": setup.packet_cap,
        }
        if not as_json:
            out.say(
                f"{coding.scheme.value}, {counted(done, 'run')}: means per generation, with 95% intervals"
            )
            for name, (decimals, meaning) in _FIGURES.items():
                if relays or name != "sent_last_hop":
                    out.say(f"  {name:<20} {estimate_text(figures[name], decimals):>17}  {meaning}")
        if summary.stopped:
            out.summary["note"] = summary.caveat
            out.warn(f"{summary.caveat}; `sent` is only a lower bound (see --cap)")
