"""The paper: its game of two vehicles, as pure functions on ticks.

Sayin, Lin, Shiraishi and Başar, "Reliable Intersection Control in Non-cooperative Environments".
A vehicle is its (earliest, desired), and `crossing` is an even number of ticks. The functions
named `printed_*` follow the paper's text, faults included, and are for study only.
"""

from rsu.game.cases import Case, case_of
from rsu.game.exact import best_equilibria, equilibria, expected_cost, social_optimum
from rsu.game.lottery import Lottery, best_lottery
from rsu.game.printed import printed_equilibria, printed_optimum, printed_table, printed_theorem
from rsu.game.rules import fcfs, pair_rule

__all__ = [
    "Case",
    "Lottery",
    "best_equilibria",
    "best_lottery",
    "case_of",
    "equilibria",
    "expected_cost",
    "fcfs",
    "pair_rule",
    "printed_equilibria",
    "printed_optimum",
    "printed_table",
    "printed_theorem",
    "social_optimum",
]
