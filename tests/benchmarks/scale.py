"""How time and memory grow with the data. All of it is simulated, but for the bootstrap's."""

import subprocess
import sys
import time
import tracemalloc
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from skctm import CovariateTDST, TDSTEstimator, read_panel
from skctm.datasets import make_panel
from skctm.inference import bootstrap
from skctm.preprocessing import count_transitions, make_transitions
from tests.benchmarks.tools import snapshots, timed
from tests.support import DATA


def peak_megabytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def growth():
    for n_issuers in (100_000, 1_000_000, 10_000_000):
        panel = snapshots(n_issuers, 10)
        seconds, counts = timed(lambda panel=panel: count_transitions(panel), 20)
        megabytes = peak_megabytes(lambda panel=panel: count_transitions(panel))
        fit = timed(lambda counts=counts: TDSTEstimator().fit(counts))[0]
        print(
            f"{len(panel):>11,} rows: counting {seconds:.3f} s, {megabytes:.0f} MB; TDST from the "
            f"counts {1e3 * fit:.1f} ms"
        )


def covariates():
    pairs, names = make_transitions(make_panel(9000, random_state=0))[:100_000], list("abcde")
    rng = np.random.default_rng(0)
    # Noise, plus a hint of the outcome, so that there are effects to find.
    hint = np.sign(pairs["next_rating"].cat.codes - pairs["rating"].cat.codes)
    pairs = pairs.assign(**{name: rng.normal(size=len(pairs)) + 0.3 * hint for name in names})
    model = CovariateTDST(covariates=names)
    seconds, megabytes = (
        timed(lambda: model.fit(pairs))[0],
        peak_megabytes(lambda: model.fit(pairs)),
    )
    print(f"CovariateTDST, {len(pairs):,} pairs, 5 covariates: {seconds:.1f} s, {megabytes:.0f} MB")


def resamples():
    if (file := DATA / "sovereign_ratings.csv").exists():
        panel = read_panel(file, where={"Agency": "S&P"})
        seconds, result = timed(lambda: bootstrap(TDSTEstimator(), panel, random_state=0))
        print(f"Bootstrap of TDST on S&P's sovereigns: {seconds:.1f} s for {result.method}")


def write_months(file, seeds, by_month=False):
    """Write 10 million monthly rows for each seed, and give their counts."""
    writer, counts = None, 0
    for seed in seeds:
        panel = snapshots(100_000, 100, "ME", seed=seed)
        panel["id"] += 100_000 * seed
        counts += count_transitions(panel)
        if by_month:
            panel = panel.take(np.arange(len(panel)).reshape(-1, 100).T.ravel())
        table = pa.table(panel.reset_index(drop=True))
        writer = writer or pq.ParquetWriter(file, table.schema)
        writer.write_table(table)
    writer.close()
    return counts


def fit_by_command(path, expected, title):
    """Fit with the command line, in a process of its own. It must give what the counts give."""
    script = (
        "import re, sys; from skctm.cli import main; main(sys.argv[1:], standalone_mode=False); "
        "print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
    )
    start = time.perf_counter()
    command = [sys.executable, "-c", script, "fit", path]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    seconds = time.perf_counter() - start
    fitted = str(TDSTEstimator().fit(expected).summary())
    assert fitted[fitted.index("Scale") :] in output
    print(f"{title}: {seconds:.0f} s, {int(output.split()[-1]) / 1e6:.2f} GB resident")


def parquet():
    for order in ("loan", "month"):
        with TemporaryDirectory() as folder:
            expected = write_months(Path(folder, "a.parquet"), range(10), order == "month")
            fit_by_command(Path(folder, "a.parquet"), expected, f"100 million rows, by {order}")


def main():
    for job in (growth, covariates, resamples, parquet):
        job()
