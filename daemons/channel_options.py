"""The options that describe a modelled link, for `shim` and `simulate`."""

import functools
from pathlib import Path
from typing import Any

import click

from flyprac_daemons.options import RATE, Callback, Decorator, stacked
from flyprac_net.channel import Channel
from flyprac_net.errors import FlypracError

MAX_TRACE_BYTES = 1 << 28


def channel_options(callback: Callback) -> Callback:
    """Adds the channel options, and hands them to the command as `channel: Channel` and `seed: int`."""

    @functools.wraps(callback)
    def with_channel(
        *arguments: Any, delay_ms: float, queue_ms: float, error_trace: Path | None, **options: Any
    ) -> Any:
        channel = Channel(
            **{
                name: options.pop(name)
                for name in ("ber", "burst_bits", "loss", "duplicate", "reorder", "rate")
            },
            delay=delay_ms / 1000,
            queue=queue_ms / 1000,
            error_trace=_read_trace(error_trace) if error_trace else None,
        )
        return callback(*arguments, channel=channel, **options)

    return stacked(
        _number("--ber", "P", "Share of the bits that flip, such as 1e-4."),
        _number("--burst-bits", "L", "Group the errors into bad stretches of this mean length.", None),
        _number("--loss", "P", "Share of the packets that vanish."),
        _number("--duplicate", "P", "Share of the packets that arrive twice."),
        _number("--reorder", "P", "Share of the packets that are overtaken."),
        _number("--delay-ms", "MS", "Delay in each direction."),
        click.option("--rate", type=RATE, help="Bits/s in each direction, such as 5M.  [default: no limit]"),
        _number("--queue-ms", "MS", "With --rate: the longest wait before a drop.", 1000 * Channel.queue),
        click.option(
            "--error-trace",
            type=click.Path(path_type=Path),
            metavar="FILE",
            help="XOR this file's bytes over the traffic, instead of random errors.",
        ),
        click.option(
            "--seed",
            type=click.IntRange(min=0),
            default=0,
            metavar="N",
            help="The same seed and traffic give the same damage.",
        ),
    )(with_channel)


def _number(name: str, metavar: str, text: str, default: float | None = 0.0) -> Decorator:
    return click.option(
        name, type=float, default=default, show_default=bool(default), metavar=metavar, help=text
    )


def _read_trace(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            trace = file.read(MAX_TRACE_BYTES + 1)
    except OSError as error:
        raise FlypracError(f"cannot read --error-trace {path}: {error.strerror}; check the path") from None
    if len(trace) > MAX_TRACE_BYTES:
        raise FlypracError(f"--error-trace {path} is over {MAX_TRACE_BYTES >> 20} MiB: use a part of it")
    return trace
