"""What `simulate` and `reproduce` share."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from flyprac_daemons.options import Decorator, stacked
from flyprac_net.lab.estimate import Estimate


def runs_options(default: int, text: str) -> Decorator:
    return stacked(
        click.option(
            "--runs", type=click.IntRange(min=1), default=default, show_default=True, metavar="N", help=text
        ),
        click.option(
            "--jobs",
            type=click.IntRange(1, 256),
            metavar="N",
            help="Processes to use; the results are the same.  [default: one for each core]",
        ),
    )


def estimate_text(estimate: Estimate, decimals: int) -> str:
    margin = "" if estimate.margin is None else f" +/- {estimate.margin:.{decimals}f}"
    return f"{estimate.mean:.{decimals}f}{margin}"


@contextmanager
def steps_bar(total: int) -> Iterator[Callable[[int], None] | None]:
    """Gives the function that advances a progress bar, or None if nobody is watching."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield None
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.BarColumn(bar_width=None),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        refresh_per_second=4,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # Lines for the same terminal go above the bar.
    ) as display:
        task = display.add_task("", total=total)
        yield lambda steps: display.advance(task, steps)
