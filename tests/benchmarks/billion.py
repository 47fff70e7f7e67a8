"""A billion simulated monthly rows, from a folder of Parquet files."""

from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks.scale import fit_by_command, write_months


def main():
    with TemporaryDirectory() as folder:
        counts = [write_months(Path(folder, f"{seed}.parquet"), [seed]) for seed in range(100)]
        fit_by_command(folder, sum(counts), "A billion rows in 100 files")
