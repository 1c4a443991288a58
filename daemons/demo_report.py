"""What the demo says, before and after."""

from flyprac_daemons.demo_network import Plan, Result, Summary
from flyprac_daemons.output import Output, counted, size_text
from flyprac_net.errors import TransferError

_ROW = "  {:<10}{:>10}{:>10}{:>10}{:>10}"


def announce(output: Output, plan: Plan) -> None:
    noise = f"flips one bit in {1 / plan.ber:,.0f}" if plan.ber else "is clean"
    output.say(f"Sending {plan.file.name} ({size_text(plan.file.stat().st_size)}) with scheme {plan.scheme}.")
    output.say(f"Each hop {noise}:  " + " ~> ".join(_names(plan.relays)))


def _names(relays: int) -> list[str]:
    return ["sender", *(f"relay {n + 1}" if relays > 1 else "relay" for n in range(relays)), "receiver"]


def discarding_cost(listener: Summary, needed: float) -> int | None:
    """Packets that a hop would have sent to get `needed` clean ones through. None if none was clean."""
    received = listener["data_packets_received"]
    clean = received - listener["packets_damaged"]
    return round(needed * received / clean) if clean > 0 else None


def report(output: Output, plan: Plan, result: Result) -> None:
    nodes = [result.sender, *result.relays, result.receiver]
    names = _names(plan.relays)
    needed = result.sender["source_packets"]
    costs = [discarding_cost(listener, needed) for listener in nodes[1:]]
    cost = None if None in costs else sum(filter(None, costs))
    output.summary.update(
        {key: result.sender[key] for key in ("packets_sent", "data_packets_sent", "files", "bytes")},
        sha256=result.arrived_sha256,
        packets_if_discarding=cost,
        nodes=dict(zip(names, nodes, strict=True)),
    )
    for key in ("packets_received", "packets_damaged", "packets_repaired"):
        output.summary[key] = sum(node[key] for node in nodes[1:])

    output.say("")
    output.say(_ROW.format("packets", "received", "damaged", "repaired", "sent on"))
    for name, node in zip(names, nodes, strict=True):
        arrivals = [
            f"{node[key]:,}" for key in ("data_packets_received", "packets_damaged", "packets_repaired")
        ]
        sent = "" if node is result.receiver else f"{node['data_packets_sent']:,}"
        output.say(_ROW.format(name, *(["", "", ""] if node is result.sender else arrivals), sent).rstrip())
    output.say("")

    if not result.sender["ok"]:
        raise TransferError(
            f"the file did not get through with --scheme {plan.scheme} at --ber {plan.ber:g}: "
            f"try less noise, or --scheme auto. The sender said: {result.sender['error']}"
        )
    if result.arrived_sha256 != result.sent_sha256:
        raise TransferError(f"what arrived differs from {plan.file}: did the file change meanwhile?")
    flipped = sum(shim["bits_flipped"] for shim in result.shims)
    despite = f", despite {counted(flipped, 'flipped bit')}" if flipped else ""
    output.say(f"Arrived identical in {result.sender['seconds']:.1f} s{despite}.")
    output.say(f"SHA-256 {result.arrived_sha256}")
    sent_in_all = sum(node["data_packets_sent"] for node in nodes)
    if output.summary["packets_repaired"]:
        instead = (
            "would not have worked: none was clean" if cost is None else f"would have cost about {cost:,}"
        )
        output.say(f"It took {counted(sent_in_all, 'packet')} in all. Discarding the damaged ones {instead}.")
