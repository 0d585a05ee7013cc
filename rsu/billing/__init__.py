"""Bills: what each trip really cost the others. A pure function of the steps that a unit took."""

from rsu.billing.settlement import Settlement
from rsu.protocol import Bill
from rsu.results import Totals

__all__ = ["Bill", "Settlement", "Totals"]
