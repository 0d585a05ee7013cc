"""The margin that each sensing error needs on the four-arm junction in SUMO: the least at which no
seed has a fault, and the mean delay there."""

import tempfile
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean

from benchmarks.support.figures import Figures
from rsu.settings import Settings
from rsu.sumo.scenario import four_arm
from vehicle_agents.sumo.senses import EXACT, Senses

RATE_PER_HOUR, DURATION_S, SEEDS = 3000, 300, (1, 2, 3)
MARGINS_MS = (300, 600, 900, 1200, 1600, 2000, 3000)
CASES = {
    "no error": EXACT,
    "position, 1 m": Senses(position_error_m=1),
    "position, 2 m": Senses(position_error_m=2),
    "position, 5 m": Senses(position_error_m=5),
    "speed, 5%": Senses(speed_error=0.05),
    "speed, 10%": Senses(speed_error=0.1),
    "sight only": Senses(sight_only=True),
    "2 m, 5% and sight only": Senses(2, 0.05, sight_only=True),
}


def main() -> None:
    with Figures(__doc__) as figures, tempfile.TemporaryDirectory() as name:
        if find_spec("libsumo") is None:
            figures.show("not run", "install the extra `sumo`")
            return
        from rsu.sumo.study import prepare
        from vehicle_agents.sumo.run import Options, run

        folder, seeds = Path(name), SEEDS[:1] if figures.quick else SEEDS
        scenario = four_arm(folder, RATE_PER_HOUR, 10 if figures.quick else DURATION_S)
        studies = {ms: prepare(scenario, folder, margin_ms=ms) for ms in MARGINS_MS}
        for label, senses in CASES.items():
            for margin_ms, study in studies.items():
                runs = []
                for seed in seeds:
                    runs.append(run(study, Settings(seed=seed), folder, Options(senses=senses)))
                    if faults := runs[-1].faults:
                        figures.show(f"{label}: {margin_ms} ms fails", faults[0])
                        break
                else:
                    delay_s = fmean(each.mean_delay_s or 0.0 for each in runs)
                    error_s = max(each.max_slot_error_s or 0.0 for each in runs)
                    found = f"mean delay {delay_s:.1f} s, slot error up to {error_s:.2f} s"
                    figures.show(f"{label}: {margin_ms} ms holds", found)
                    break


if __name__ == "__main__":
    main()
