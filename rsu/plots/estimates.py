"""What the plots of a sweep show. Unlike the drawing, this is quick to import."""

from msgspec import Struct

PLOTS = {
    "total_cost": ("total_cost_s2", "Total cost", "sum of squared deviations, s²"),
    "honest_loss": (
        "honest_loss_s2",
        "What an honest vehicle loses to liars",
        "cost + payment, s²",
    ),
    "price_of_anarchy": ("price_of_anarchy", "Price of anarchy", "cost ÷ cost with foresight"),
}
"""By file name: the measure, the title and the label of the axis."""


class Estimate(Struct, frozen=True):
    """A row of `summary.csv`. One seed gives no interval."""

    policy: str
    traffic: str
    strategic_share: float
    measure: str
    seeds: int
    mean: float
    low_95: float | None
    high_95: float | None
