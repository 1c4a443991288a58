"""Which kind of generation receives each scheme."""

from flyprac_net.counters import Counters
from flyprac_net.repair.base import HeldGeneration
from flyprac_net.repair.generation import Generation
from flyprac_net.repair.ladder import LadderGeneration
from flyprac_net.repair.noise import NoiseMeter
from flyprac_net.repair.paper import FlyPracGeneration, PaperGeneration, PracGeneration
from flyprac_net.settings import Scheme
from flyprac_net.wire.data import Shape

_REPAIRING: dict[Scheme, type[HeldGeneration]] = {
    Scheme.AUTO: LadderGeneration,
    Scheme.FLY_PRAC: FlyPracGeneration,
    Scheme.S_PRAC: PracGeneration,
    Scheme.PRAC: PracGeneration,
    Scheme.RLNC: PaperGeneration,
}


def open_generation(
    shape: Shape, meter: NoiseMeter, counters: Counters, *, repairing: bool = True
) -> Generation:
    """An empty generation. Without `repairing` it keeps only the packets that arrive valid."""
    kind = _REPAIRING.get(shape.scheme, HeldGeneration) if repairing else HeldGeneration
    return kind(shape, meter, counters)
