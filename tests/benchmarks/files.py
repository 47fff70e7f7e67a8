"""From a file to a fitted model, beside four lines of pandas. The files are simulated."""

import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from skctm import TDSTEstimator, read_panel
from tests.benchmarks.tools import in_turns, snapshots, timed

RESIDENT = "import re; print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"


def loans(n_rows, any_day=False):
    """An id, a date, a rating, a sector and an exposure."""
    panel, rng = snapshots(n_rows // 10, 10), np.random.default_rng(0)
    days = rng.integers(0, 365, n_rows // 10).repeat(10) * any_day
    return panel.assign(
        id="L" + panel["id"].astype(str).str.zfill(8),
        date=panel["date"] + pd.to_timedelta(days, "D"),
        sector=np.array(["Energy", "Real estate", "Retail", "Utilities"])[panel["id"] % 4],
        exposure=rng.lognormal(12, 1, n_rows).round(2),
    )


def by_hand(table):
    table["date"] = pd.to_datetime(table["date"], format="%d/%m/%Y")
    table = table.sort_values(["id", "date"])
    return pd.crosstab(table["rating"], table.groupby("id")["rating"].shift(-1))


def fit(file):
    return TDSTEstimator().fit(read_panel(file))


def report(name, ours, theirs, target):
    """The `target` is how many times as fast ours should be."""
    verdict = "met" if theirs / ours >= target else "MISSED"
    print(f"{name:38} {ours:6.2f} s {theirs:6.2f} s {theirs / ours:5.2f} x  {target} x {verdict}")


def text(folder):
    seconds = {}
    for n_rows, any_day, target in (
        (500_000, True, 1.5),
        (500_000, False, 1.5),
        (5_000_000, False, 2),
    ):
        loans(n_rows, any_day).to_csv(file := folder / "a.csv", index=False, date_format="%d/%m/%Y")
        jobs = [partial(fit, file), lambda file=file: by_hand(pd.read_csv(file))]
        seconds[n_rows], theirs = in_turns(jobs, 30)
        report(f"CSV, {n_rows:,} rows" + ", on any day" * any_day, seconds[n_rows], theirs, target)
    print(f"ten times the rows take {seconds[5_000_000] / seconds[500_000]:.1f} times as long")
    script = f"import skctm; skctm.TDSTEstimator().fit(skctm.read_panel({str(file)!r})); {RESIDENT}"
    resident = int(subprocess.check_output([sys.executable, "-c", script])) / 1e6
    print(f"5,000,000 rows: {resident:.2f} GB resident; the target is 1.2")


def workbook(folder):
    loans(100_000).to_excel(file := folder / "a.xlsx", index=False)
    theirs = timed(lambda: pd.read_excel(file, engine="calamine"), 4)[0]
    report("xlsx, 100,000 rows, beside read_excel", timed(lambda: fit(file), 4)[0], theirs, 0.5)


def refusals(folder):
    loans(200_000).to_csv(file := folder / "a.csv", index=False)
    start = time.perf_counter()
    try:
        read_panel(file, id="sector", rating="id")
    except ValueError:
        print(f"ids as ratings, 200,000 rows: refused in {time.perf_counter() - start:.2f} s")
    command = [Path(sys.executable).with_name("skctm"), "--help"]
    print(f"skctm --help: {timed(lambda: subprocess.check_output(command))[0]:.2f} s")


def main():
    with TemporaryDirectory() as folder:
        for job in (text, workbook, refusals):
            job(Path(folder))
