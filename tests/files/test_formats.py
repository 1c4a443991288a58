from hypothesis import given, settings
from hypothesis import strategies as st

from flyprac_net.files.limits import MAX_RECORDS_PER_BLOCK, MAX_REPLY_BYTES
from flyprac_net.files.ranges import Ranges
from flyprac_net.files.replies import Code, Verdict, decode_reply, encode_reply

SPANS = st.tuples(st.integers(0, 30), st.integers(0, 30))


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(SPANS, max_size=8), SPANS)
def test_ranges_agree_with_a_set(spans, window):
    ranges, model = Ranges(), set()
    for span in spans:
        ranges.add(*span)
        model |= set(range(*span))
    assert ranges.total == len(model)
    assert ranges.prefix == min(set(range(32)) - model)
    assert len(ranges) == sum(number - 1 not in model for number in model)
    assert [n for gap in ranges.gaps(*window) for n in range(*gap)] == sorted(set(range(*window)) - model)


def test_the_longest_reply_fits_and_keeps_every_code():
    reply = encode_reply([Verdict(Code.RESEND, 1 << 43)] * MAX_RECORDS_PER_BLOCK)
    verdicts = decode_reply(reply, MAX_RECORDS_PER_BLOCK)
    assert len(reply) <= MAX_REPLY_BYTES
    assert {verdict.code for verdict in verdicts} == {Code.RESEND}
    assert (verdicts[0].value, verdicts[-1].value) == (1 << 43, 0)
