"""The time and the memory that `fit-law` takes on a simulated log of 100,000 work orders, and of a million."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tools.make_export_samples import BREAKDOWN, EXTRACT, INSPECTION, LAWS, RENEWAL, simulated_export, write

ORDERS_OF_A_UNIT = 23
MOST_SECONDS, MOST_BYTES, MOST_GROWTH = 30, 2**30, 12
WORDS = [f"--word=failure={BREAKDOWN}", f"--word=service={RENEWAL}", f"--word=working={INSPECTION}"]
FITS = {"every law": [], "a power law of repairs": ["--process", "minimal"]}


def measured(arguments):
    """The JSON of a command, its processor seconds, and its peak memory."""
    with subprocess.Popen(
        [sys.executable, "-m", "virmalab", *arguments, "--json"], stdout=subprocess.PIPE
    ) as run:
        printed = run.stdout.read()
        _, _, usage = os.wait4(run.pid, 0)
    return json.loads(printed), usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024


def main():
    seconds, is_missed = {}, False
    with tempfile.TemporaryDirectory() as folder:
        orders, fleet = Path(folder, "orders.csv"), Path(folder, "fleet.csv")
        for size in (100_000, 1_000_000):
            log, inventory = simulated_export(size // ORDERS_OF_A_UNIT)
            write(log, orders)
            write(inventory, fleet)
            reading = [str(orders), f"--inventory={fleet}", f"--until={EXTRACT}", "--by=Component", *WORDS]
            for name, options in FITS.items():
                result, seconds[name, size], memory = measured(["fit-law", *reading, *options])
                best = next(fit for fit in result["fits"] if fit["group"] == "Compressor")
                cost = f"{seconds[name, size]:5.1f} s, {memory / 2**20:5.0f} MB"
                print(f"{len(log):>9,} orders, {name}: {cost}; {best['line']}")
                is_missed |= seconds[name, size] > MOST_SECONDS or memory > MOST_BYTES
    print("The compressors' true law has the shape {} and the scale {}.".format(*LAWS["Compressor"]))
    for name in FITS:
        growth = seconds[name, 1_000_000] / seconds[name, 100_000]
        print(f"{name}: ten times the rows take {growth:.1f} times as long")
        is_missed |= growth > MOST_GROWTH
    return "a target is missed" if is_missed else 0


if __name__ == "__main__":
    sys.exit(main())
