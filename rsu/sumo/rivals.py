"""The same demand under SUMO's own ways of running a junction."""

from pathlib import Path

from rsu.progress import OnProgress, unwatched
from rsu.sumo.engine import running
from rsu.sumo.programmes import rebuilt_as
from rsu.sumo.study import Study
from rsu.sumo.summary import Journeys, read_journeys

SHIPPED = "as shipped"
FLOOR = "no control"
# Our controller with no connected vehicle. It is run as slots are.
OWN_LIGHTS = "own lights"
_SIGNAL_TYPES = {"actuated signal": "actuated", "delay-based signal": "delay_based"}
_NODE_TYPES = {"all-way stop": "allway_stop", "priority": "priority", FLOOR: "unregulated"}
RIVALS = (SHIPPED, *_SIGNAL_TYPES, *_NODE_TYPES)


class Rivals:
    """Builds each rival's network in `folder`, once. Only the controlled junctions change."""

    def __init__(self, study: Study, folder: Path) -> None:
        self._study, self._folder = study, folder / "rivals"
        self._folder.mkdir(exist_ok=True)
        self._signals = set(study.chosen.values())
        self._scenarios = {SHIPPED: study.shipped}

    @property
    def signals(self) -> list[str]:
        """The rivals that are traffic signals."""
        shipped = [SHIPPED] if None not in self._signals else []
        return [*shipped, *_SIGNAL_TYPES]

    def run(self, rival: str, seed: int, on_progress: OnProgress = unwatched) -> Journeys:
        if rival not in self._scenarios:
            study, stem = self._study, self._folder / rival.replace(" ", "-")
            kind = (_SIGNAL_TYPES | _NODE_TYPES)[rival]
            self._scenarios[rival] = rebuilt_as(study.shipped, study.chosen, kind, stem)
        with running(self._scenarios[rival], seed, self._folder) as engine:
            observer = self._study.observer(engine.api, self._scenarios[rival])
            while not engine.finished:
                engine.step()
                observer.watch(engine.now_ms)
                on_progress(engine.arrived)
        return read_journeys(self._folder, self._study, seed, observer)
