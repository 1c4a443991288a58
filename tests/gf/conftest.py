import pytest
from support.kernels import Kernel

from flyprac_net import gf


@pytest.fixture
def kernel(request):
    yield Kernel(request.param)
    Kernel(gf.KERNEL)  # The C module has one instruction set at a time: put the chosen one back.
