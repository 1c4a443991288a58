import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.noisy_hop import NoisyHop, Source

from flyprac_net.coding.echelon import Echelon
from flyprac_net.gf import product
from flyprac_net.repair.checks import Checks
from flyprac_net.repair.erasures import solve_erasures
from flyprac_net.repair.held import Held
from flyprac_net.wire.layout import Layout


def rank(matrix):
    return int(Echelon(matrix.shape[1]).add(matrix)[0].sum())


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.integers(0, 12), min_size=1, max_size=8), max_size=5))
@example([[0, 1, 2, 3, 4, 5], [9]])
@example([[0, 2, 5], [1, 2, 9], [10, 11, 4]])
def test_checks_are_all_the_dependencies_and_the_residual_is_their_errors(batches):
    hop, source = NoisyHop(ber=3e-3), Source(Layout(40), 6)
    held = Held(source.shape)
    checks = Checks(held)
    for rows in batches:
        for run in hop.runs(source.datagrams(rows)):
            held.append(run)
        sent = product(held.vectors(), source.symbols)
        assert not product(checks.weights, held.vectors()).any()
        assert len(checks) == rank(checks.weights) == held.count - rank(held.vectors())
        assert (checks.residual == product(checks.weights, sent ^ held.symbols[: held.count])).all()
        if checks.rank == source.shape.size:
            assert (checks.decode(sent) == source.symbols).all()
        repaired = held.damaged()[:1]
        checks.rewrite(repaired, sent[repaired])


def test_erasures_are_solved_only_when_there_is_one_answer():
    rng = np.random.default_rng(1)
    weights, errors = rng.integers(1, 256, (4, 3), np.uint8), rng.integers(0, 256, (3, 20), np.uint8)
    residual = product(weights, errors)
    assert (solve_erasures(weights, residual) == errors).all()
    assert solve_erasures(weights[:2], residual[:2]) is None, "too few checks"
    assert solve_erasures(weights[:, :2], residual) is None, "an error that is not among the erasures"
    assert solve_erasures(weights[:, [0, 1, 2, 2]], residual) is None, "two packets that no check tells apart"
