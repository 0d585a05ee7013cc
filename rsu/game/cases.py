"""Which of the paper's lemmas covers a pair."""

from enum import StrEnum

from rsu.errors import InputError
from rsu.game.rules import Times


class Case(StrEnum):
    NO_CONFLICT = "no conflict"
    LEMMA_1 = "lemma 1"
    LEMMA_2 = "lemma 2"
    LEMMA_3 = "lemma 3"
    LEMMA_4_FORMER = "lemma 4, former"
    LEMMA_4_LATTER = "lemma 4, latter"
    LEMMA_5 = "lemma 5"


def case_of(a: Times, b: Times, crossing: int) -> Case:
    """The row of Table I that the pair falls in, whichever vehicle is given first."""
    check_pair(a, b, crossing)
    (earliest_i, desired_i), (earliest_j, desired_j) = (b, a) if is_swapped(a, b) else (a, b)
    if desired_i + crossing < desired_j:
        return Case.NO_CONFLICT
    if desired_i == desired_j:
        return Case.LEMMA_1
    if desired_i < earliest_j:
        return Case.LEMMA_5
    if desired_i < desired_j - crossing // 2:
        return Case.LEMMA_2
    if earliest_i <= earliest_j:
        return Case.LEMMA_3
    return Case.LEMMA_4_FORMER if earliest_i <= desired_j - crossing // 2 else Case.LEMMA_4_LATTER


def is_swapped(a: Times, b: Times) -> bool:
    """Whether `b` is the paper's vehicle i: the one with the smaller (desired, earliest)."""
    return (b[1], b[0]) < (a[1], a[0])


def check_pair(a: Times, b: Times, crossing: int) -> None:
    if crossing < 2 or crossing % 2:
        raise InputError(f"the crossing must be an even number of ticks from 2, not {crossing}")
    for earliest, desired in (a, b):
        if earliest > desired:
            raise InputError(f"earliest ({earliest}) is after desired ({desired})")
