"""`flyprac demo`."""

from pathlib import Path

import click

from flyprac_daemons.options import examples, json_option, scheme_option
from flyprac_daemons.output import Output

MOST_RELAYS = 8


@click.command(epilog=examples("flyprac demo", "flyprac demo photo.jpg --ber 5e-4 --relays 2"))
@click.argument("file", required=False, type=click.Path(path_type=Path, readable=False))
@click.option(
    "--ber", type=float, default=1e-4, metavar="P", help="Share of bits flipped on each hop.  [default: 1e-4]"
)
@click.option(
    "--relays",
    type=click.IntRange(0, MOST_RELAYS),
    default=1,
    show_default=True,
    metavar="N",
    help="Relays between the sender and the receiver.",
)
@scheme_option
@click.option("--seed", type=int, metavar="N", help="Seed of the noise.  [default: a new one each time]")
@json_option
def command(file: Path | None, ber: float, relays: int, scheme: str, seed: int | None, as_json: bool) -> None:
    """Watch FILE cross a noisy link, on this machine.

    Starts a sender, relays and a receiver as real processes on loopback, with a shim that flips
    bits on each hop. Without FILE it sends a program file of about 1 MB that is at hand.
    """
    with Output(as_json) as output:
        from flyprac_daemons.demo_network import Plan, run_demo, sample_file
        from flyprac_daemons.demo_report import announce, report
        from flyprac_daemons.running import run

        plan = Plan(file or sample_file(), ber, relays, scheme, seed)
        announce(output, plan)
        report(output, plan, run(run_demo(plan)))
