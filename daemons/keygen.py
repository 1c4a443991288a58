"""`flyprac keygen`."""

from pathlib import Path

import click

from flyprac_daemons.options import examples, json_option
from flyprac_daemons.output import Output


@click.command(epilog=examples("flyprac keygen site.key", "flyprac keygen relay.key --relay-key-of site.key"))
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@click.option(
    "--relay-key-of",
    type=click.Path(path_type=Path),
    metavar="KEYFILE",
    help="Derive a key with which a relay can pass files on, but not read or forge them.",
)
@json_option
def command(file: Path, relay_key_of: Path | None, as_json: bool) -> None:
    """Write a new key to FILE, readable by you alone. An existing file is never replaced."""
    with Output(as_json) as output:
        from flyprac_net.files import create_key

        create_key(file, relay_key_of=relay_key_of)
        output.summary["path"] = str(file)
        holders = "each relay" if relay_key_of else "the sender and the receiver"
        output.say(f"wrote {file}: give it to {holders} with --key-file")
