"""A controller's detectors: which of them count arrivals, and for which phase."""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from rsu.errors import InputError
from rsu.files.counts.columns import ROLES, Label, is_number, name_in
from rsu.files.sheets import open_rows
from rsu.files.table import Sought
from rsu.files.traffic_words import PARAMETER, key_of
from rsu.files.wording import fault, listed, shown

# In the Indiana enumerations, which controllers' high-resolution logs follow.
DETECTOR_ON = "82"
MAX_DETECTORS = 200_000

_HEADINGS = {
    "site": ROLES["site"][0],
    "phase": "phase(id|no|number)?",
    "function": "(det|detector|detection)?(function|type)",
    "detector": f"{PARAMETER.pattern}|(det|detector)?channel|detector(id|no|number)?",
}


class _Detector(NamedTuple):
    line: int
    site: str
    number: str
    phase: str
    function: str


def _recognise(heading: str) -> str | None:
    key = key_of(heading)
    return next((name for name, words in _HEADINGS.items() if re.fullmatch(words, key)), None)


def _read(path: Path) -> list[_Detector]:
    advice = "A table of detectors has the columns DeviceId, Phase, Function and Parameter"
    with open_rows(path, Sought(_recognise, "detector", bool, advice)) as (rows, _):
        if "phase" not in rows.places:
            raise fault(path, rows.header_line, f"there is no column `phase`. {advice}")
        places = [rows.places.get(name) for name in ("site", "detector", "phase", "function")]
        detectors: list[_Detector] = []
        for line, row in rows:
            if len(detectors) == MAX_DETECTORS:
                raise InputError(f"{path} has more rows than the limit of {MAX_DETECTORS:,}")
            cells = ("" if place is None else name_in(row[place]) for place in places)
            detectors.append(_Detector(line, *cells))
    return detectors


def _of_site(path: Path, detectors: list[_Detector], site: Collection[str]) -> list[_Detector]:
    sites = dict.fromkeys(one.site for one in detectors)
    if list(sites) == [""] or (len(sites) == 1 and not site):
        return detectors
    if not site:
        raise InputError(f"{path} has the sites {listed(sites)}. Choose the log's with --site")
    if "" in sites:
        line = next(one.line for one in detectors if not one.site)
        raise fault(path, line, "the site is empty. Give every detector one")
    if not (own := [one for one in detectors if key_of(one.site) in map(key_of, site)]):
        raise InputError(f"{path} has no detectors of {listed(site)}, only of {listed(sites)}")
    return own


class Detectors:
    """Those of one site. `labels` has the ones that have one of the `functions`, by number."""

    def __init__(self, path: Path, site: Collection[str], functions: Sequence[str]) -> None:
        every = _read(path)
        if not every:
            raise InputError(f"{path} lists no detectors")
        self._own = chosen = _of_site(path, every, site)
        known = sorted({one.function for one in self._own})
        self.have_functions = known != [""]
        if functions or self.have_functions:
            chosen = []
            for function in functions or ["Advance"]:
                if not (its := [d for d in self._own if key_of(d.function) == key_of(function)]):
                    raise InputError(
                        f"{path} has no {shown(function)} detector for this site. Choose with "
                        f"--detector-function among {listed(known)}"
                    )
                chosen += its
        self.labels: dict[str, Label] = {}
        for line, _, number, phase, _ in chosen:
            if not (is_number(number) and is_number(phase)):
                cause = f"the detector {shown(number)} and its phase {shown(phase)} must be numbers"
                raise fault(path, line, cause)
            label = Label((("phase", f"p{phase}"), ("lane", number)))
            if self.labels.setdefault(number, label) != label:
                raise fault(path, line, f"the detector {number} has a second phase. Keep one")
        self._phases = {one.phase for one in chosen}

    def gaps(self, heard: Collection[Label]) -> Iterable[str]:
        """Sentences on the traffic that these detectors miss."""
        if missed := sorted({one.phase for one in self._own} - self._phases - {""}):
            yield f"Phases with no such detector: {listed(missed)}. See --detector-function."
        if silent := [number for number, label in self.labels.items() if label not in heard]:
            yield f"Detectors that never came on: {listed(silent)}."
