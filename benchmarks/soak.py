"""The long reliability runs: `make soak`, or `make soak ARGS="kills flood"` for some of them."""

import sys
import tempfile
from pathlib import Path

from . import endurance, faults, service


def flood(folder):
    rate = service.saturation(folder / "capacity")
    return {"sustainable a second": round(rate)} | faults.flood(folder, 5 * rate, 60)


RUNS = {
    "kills": lambda folder: faults.kills(folder, 100),
    "flood": flood,
    "mutations": lambda _: endurance.mutate(1_000_000),
    "epochs": lambda _: endurance.long_run(10_000_000),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or RUNS:
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            for measure, value in RUNS[name](Path(scratch)).items():
                print(f"  {measure}: {value}", flush=True)
