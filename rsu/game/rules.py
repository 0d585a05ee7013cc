"""The two rules for a pair: the paper's FCFS, and the best equilibrium of that game.

Times are ticks. The paper's θ_e and θ_d are `earliest` and `desired`, its δt is `crossing`, and
its Δ is one tick. A rule returns its equally likely outcomes: two where a coin decides.
"""

Times = tuple[int, int]
"""One vehicle's (earliest, desired)."""

Slots = tuple[int, int]
"""The starts of the two vehicles, in the order in which they were given."""


def fcfs(report_a: int, report_b: int, crossing: int) -> list[Slots]:
    """The earlier report gets its time, and the other waits for a gap if it must."""
    gap = crossing + 1
    a_first = (report_a, max(report_b, report_a + gap))
    b_first = (max(report_a, report_b + gap), report_b)
    if report_a == report_b:
        return [a_first, b_first]
    return [a_first if report_a < report_b else b_first]


def pair_rule(a: Times, b: Times, crossing: int) -> list[Slots]:
    """The slots of the pure equilibrium of FCFS with the least total cost; of two, the later."""
    if (b[1], b[0]) < (a[1], a[0]):
        return sorted((second, first) for first, second in pair_rule(b, a, crossing))
    (earliest_a, desired_a), (earliest_b, desired_b) = a, b
    if desired_a + crossing < desired_b:
        return [(desired_a, desired_b)]
    gap = crossing + 1
    # No vehicle undercuts below its floor: going second would cost it less.
    floor_a = max(earliest_a, desired_a - crossing // 2)
    floor_b = max(earliest_b, desired_b - crossing // 2)
    if floor_a > floor_b:
        return [(floor_b + gap, floor_b)]
    if floor_a == floor_b:
        return fcfs(floor_a, floor_b, crossing)
    start = max(earliest_a, (desired_a + desired_b - crossing) // 2)
    return [(start, start + gap)]
