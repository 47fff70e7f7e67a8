"""The README's and the manual's code, and the examples, run as they are printed."""

import doctest
import re
import runpy
import shlex
from contextlib import nullcontext
from pathlib import Path

import pytest
from click.testing import CliRunner

from skctm.cli import main
from skctm.datasets import load_matrix, make_panel
from skctm.preprocessing import ratings_at
from tests.support import data_file, thin_data

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOVEREIGNS = ["sovereign_ratings.csv", "Agency=S&P"]
REAL_INPUTS = {
    "monthly_matrix": ["sp_counts_2000.csv"],
    "martin_figure_3": ["sp_annual_rating_activity_1981_2024.csv"],
    "market_curves": ["industrial_spreads_2004.csv"],
    **dict.fromkeys(["recession", "outlooks", "small_portfolio"], SOVEREIGNS),
}


def write_files(folder):
    """Simulated stand-ins for the files that the manual's readers would bring."""
    panel = make_panel(800, years=12, random_state=0).assign(agency="S&P")
    panel.to_csv(folder / "ratings.csv", index=False)
    panel.to_parquet(folder / "ratings.parquet", index=False)
    loans = ratings_at(panel)[["id", "rating"]].assign(exposure=100, lgd=0.45, maturity=5)
    loans.to_csv(folder / "portfolio.csv", index=False)
    (folder / "severe.csv").write_text("up,down\n0.5,3\n0.7,2\n")
    load_matrix("sp_1981_2018").to_csv(folder / "matrix.csv")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_code_block_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files(tmp_path)
    names = {}
    for language, code in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text("utf-8")):
        assert language in ("python", "pycon", "sh", "text"), "only these blocks can be checked"
        if language == "python":
            exec(code, names)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            runner = doctest.DocTestRunner(
                optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
            )
            assert not runner.run(test, clear_globs=False).failed
            names = test.globs
        elif language == "sh":  # the commands that install and test are run by .ci/run itself
            for command in re.findall(r"(?m)^skctm (.*)", code):
                result = CliRunner().invoke(main, shlex.split(command, comments=True))
                assert result.exit_code == 0, result.stderr


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *((script.stem, []) for script in sorted((ROOT / "examples").glob("*.py"))),
        *REAL_INPUTS.items(),
    ],
)
def test_every_example_draws_its_plot(name, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [str(data_file(own)) for own in arguments[:1]]
    monkeypatch.setattr("sys.argv", [name, *files, *arguments[1:]])
    with thin_data() if files else nullcontext():
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
