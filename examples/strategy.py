"""A strategy of your own: rsu simulate --strategic 0.5 --strategy examples/strategy.py:PUSHY"""

from vehicle_agents import Claim, Strategy, View


def claim_no_slack(view: View) -> Claim:
    """Pretend that the vehicle cannot come early, if that is cheaper than the truth."""
    lie = Claim(view.trip.desired_ms, view.trip.desired_ms)
    return min(view.truth, lie, key=view.cost_of)


PUSHY = Strategy("pushy", claim_no_slack, listens=True)
