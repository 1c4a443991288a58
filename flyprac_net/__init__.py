"""Move files over links that flip bits.

What `__all__` lists is the public API. Each name is imported when first used, so that importing
the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from flyprac_net.errors import ConfigError, FlypracError, TransferError

if TYPE_CHECKING:
    from flyprac_net.codec import Decoder, Encoder, Recoder
    from flyprac_net.counters import Counters
    from flyprac_net.net.relaying import relay
    from flyprac_net.net.sending import send_files
    from flyprac_net.net.serving import serve
    from flyprac_net.settings import Coding, OneWay, RelayMode, Scheme

__all__ = [
    "Coding",
    "ConfigError",
    "Counters",
    "Decoder",
    "Encoder",
    "FlypracError",
    "OneWay",
    "Recoder",
    "RelayMode",
    "Scheme",
    "TransferError",
    "relay",
    "send_files",
    "serve",
]

_HOMES = {
    "codec": ("Decoder", "Encoder", "Recoder"),
    "counters": ("Counters",),
    "net.relaying": ("relay",),
    "net.sending": ("send_files",),
    "net.serving": ("serve",),
    "settings": ("Coding", "OneWay", "RelayMode", "Scheme"),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
