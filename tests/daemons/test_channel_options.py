import click
import pytest

from flyprac_daemons.channel_options import channel_options
from flyprac_net.channel import Channel
from flyprac_net.errors import FlypracError


def parsed(*words):
    command = click.command()(channel_options(lambda channel, seed: (channel, seed)))
    return command.main(list(map(str, words)), standalone_mode=False)


def test_every_option_reaches_the_channel():
    words = "--ber 1e-3 --burst-bits 32 --loss .1 --duplicate .2 --reorder .3 --delay-ms 250 --rate 5M"
    expected = Channel(1e-3, 32, loss=0.1, duplicate=0.2, reorder=0.3, delay=0.25, rate=5e6, queue=0.5)
    assert parsed(*words.split(), "--queue-ms", 500, "--seed", 9) == (expected, 9)
    assert parsed() == (Channel(), 0)


def test_a_trace_is_read_and_a_missing_one_is_named(tmp_path):
    trace = tmp_path / "trace"
    with pytest.raises(FlypracError, match=r"cannot read --error-trace .*trace"):
        parsed("--error-trace", trace)
    trace.write_bytes(b"\0\x80")
    assert parsed("--error-trace", trace)[0].error_trace == b"\0\x80"
