"""Run the benchmarks: `python -m tests.benchmarks [name ...]`, from the project's root."""

import os
import platform
import sys
from importlib import import_module

NAMES = (
    "speed",
    "files",
    "scale",
    "billion",
    "accuracy",
    "horizons",
    "market",
    "calibration",
    "layouts",
    "cycle",
    "risk",
    "tail",
    "verdicts",
    "regression",
    "mortgages",
    "stress",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"No benchmark is named {unknown.pop()!r}. Choose from {', '.join(NAMES)}.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        import_module(f"tests.benchmarks.{name}").main()
