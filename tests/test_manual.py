"""The README's and the manual's code, and the examples, run as they are printed."""

import doctest
import re
import runpy
import shlex
import shutil
from contextlib import chdir, nullcontext
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

from skctm.cli import main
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


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("samples")):
        runpy.run_path(str(ROOT / "docs" / "sample_files.py"), run_name="__main__")
    return folder


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_code_block_runs(page, samples, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(samples, tmp_path / "files"))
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
    if page.parent.name == "guides":  # a guide shows only the pictures that its code draws
        shown = re.findall(r"images/(\S+\.png)", page.read_text("utf-8"))
        assert sorted(shown) == sorted(picture.name for picture in Path().glob("*.png"))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *((script.stem, []) for script in sorted((ROOT / "examples").glob("*.py"))),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in REAL_INPUTS.items()),
    ],
)
def test_every_example_draws_its_plot(name, arguments, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))
    files = [str(data_file(own)) for own in arguments[:1]]
    monkeypatch.setattr("sys.argv", [name, *files, *arguments[1:]])
    with thin_data() if files else nullcontext():
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    (figure,) = shown
    figure.canvas.draw()
    assert figure.axes[0].has_data()
