"""How `pair` and `audit` put times and lies into words."""

from rsu.game.audit.lies import Fate, Lie


def seconds(value: float) -> str:
    """Exact to the millisecond, with no needless zeros."""
    return f"{value:.3f}".rstrip("0").rstrip(".")


def span(first: float, second: float) -> str:
    return f"({seconds(first)}, {seconds(second)})"


def lie_sentence(lie: Lie) -> str:
    return (
        f"vehicle {lie.vehicle} claims {span(lie.lying.earliest_s, lie.lying.desired_s)} and "
        f"starts at {_end(lie.lying)}, not {_end(lie.honest)}: it gains {lie.gain_s2:.4g} s²."
    )


def _end(fate: Fate) -> str:
    starts = " or ".join(map(seconds, fate.starts_s))
    return f"{starts} (paying {fate.payment:.4g})" if fate.payment else starts
