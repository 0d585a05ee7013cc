"""How `pair` and `audit` put times and lies into words."""

from rsu.studies.audit.lies import Lie


def seconds(value: float) -> str:
    """Exact to the millisecond, with no needless zeros."""
    return f"{value:.3f}".rstrip("0").rstrip(".")


def span(first: float, second: float) -> str:
    return f"({seconds(first)}, {seconds(second)})"


def ending(starts_s: list[float], payment: float) -> str:
    starts = " or ".join(map(seconds, starts_s))
    return f"{starts} (paying {payment:.4g})" if payment else starts


def lie_sentence(lie: Lie) -> str:
    lying, honest = (ending(fate.starts_s, fate.payment) for fate in (lie.lying, lie.honest))
    return (
        f"vehicle {lie.vehicle} claims {span(lie.lying.earliest_s, lie.lying.desired_s)} and "
        f"starts at {lying}, not {honest}: it gains {lie.gain_s2:.4g} s²."
    )
