"""Models of errors, loss, delay and rate, shared by the shim, the lab and the tests.

`Line` (in `line`) and `BitErrors` (in `errors`) need numpy, so they are not imported here.
"""

from flyprac_net.channel.settings import Channel

__all__ = ["Channel"]
