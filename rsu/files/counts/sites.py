"""The sites of a table, and which of them was asked for."""

from dataclasses import dataclass
from pathlib import Path

from rsu.errors import InputError
from rsu.files.counts.columns import name_in
from rsu.files.traffic_words import key_of
from rsu.files.wording import counted, fault, shown

MAX_SITES = 10_000

_MOST_LISTED = 40


@dataclass
class Site:
    """`names` are such as its number and its name."""

    names: tuple[str, ...]
    line: int
    wanted: bool
    rows: int = 0

    def __str__(self) -> str:
        return ", ".join(self.names)


class Sites:
    """With none asked for, the first is wanted until a second comes."""

    def __init__(self, path: Path, asked: str | None) -> None:
        self._path, self._asked = path, asked
        self._all: dict[tuple[str, ...], Site] = {}

    def of(self, cells: list[str], line: int) -> Site:
        names = tuple(filter(None, map(name_in, cells)))
        keys = tuple(map(key_of, names))
        if keys not in self._all:
            if len(self._all) == MAX_SITES:
                raise fault(
                    self._path, line, f"there are more sites than the limit of {MAX_SITES:,}"
                )
            if self._asked is None:
                for other in self._all.values():
                    if not other.wanted:
                        break
                    other.wanted = False
            wanted = not self._all if self._asked is None else key_of(name_in(self._asked)) in keys
            self._all[keys] = Site(names, line, wanted)
        return self._all[keys]

    def chosen(self) -> list[Site]:
        """Several only if they share the name that was asked for."""
        if len(self._all) > 1 and () in self._all:
            raise fault(self._path, self._all[()].line, "the site is empty. Give every row one")
        sites = list(self._all.values())
        if (chosen := [site for site in sites if site.wanted]) or not sites:
            return chosen
        lines = [
            f"  {' or '.join(map(shown, site.names))}: {counted(site.rows, 'row')}"
            for site in sites[:_MOST_LISTED]
        ]
        lines += [f"  and {len(sites) - len(lines):,} more"] * (len(sites) > len(lines))
        what = f"{len(sites):,} sites" if self._asked is None else f"no site {shown(self._asked)}"
        raise InputError("\n".join([f"{self._path} has {what}. Choose one with --site:", *lines]))

    def others(self) -> list[Site]:
        return [site for site in self._all.values() if not site.wanted]
