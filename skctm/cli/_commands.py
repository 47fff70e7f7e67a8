"""The commands and their help. What they do is loaded only when one runs."""

from typing import Any

import click

from skctm import __version__
from skctm.cli._options import (
    FILE,
    METHODS,
    MODELS,
    OUT,
    YEARS,
    covariate_option,
    feature_options,
    freq_option,
    instalment_option,
    portfolio_options,
    reader_options,
    reversion_option,
    sampling_option,
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="skctm")
def main() -> None:
    """Estimate how credit ratings move."""


@main.command()
@click.argument("file", required=False, type=FILE)
@click.option("--model", "name", type=click.Choice(MODELS), default="tdst", show_default=True)
@click.option("--method", type=click.Choice(METHODS), help="For the generator model.")
@click.option(
    "--factor-method",
    type=click.Choice(["mle", "moments", "latent"]),
    help="For the time-varying model.",
)
@covariate_option
@feature_options
@click.option("--horizon", type=YEARS, help="The years that the result covers. By default 1.")
@click.option("--period", type=YEARS, help="The years that a matrix or move covers. By default 1.")
@click.option("--n-obs", type=YEARS, help="The issuers in each row of a matrix of rates.")
@click.option("--default-curves", is_flag=True, help="FILE has cumulative rates, rating × years.")
@sampling_option
@freq_option
@click.option(
    "--end", help="The end of observation. By default the last date; 'last' is each history's own."
)
@reader_options()
@click.option(
    "--out", type=OUT, help="Write the matrix to .csv, all results to .xlsx, or the model to .json."
)
def fit(**options: Any) -> None:
    """Fit the histories or the matrix in FILE, and print a matrix and default curves."""
    from skctm.cli._fit import fit as run

    run(**options)


@main.command()
@click.argument("model_file", metavar="MODEL", type=FILE)
@click.argument("file", type=FILE)
@click.option(
    "--horizon",
    type=YEARS,
    help="The years ahead. By default the file's column horizon, or the model's.",
)
@click.option("--at", help="For histories, the date of the portfolio. By default the last.")
@reader_options(without=("scale", "exit", "vanished", "cures", "table", "weight"))
@click.option("--out", type=OUT, help="Write to .csv or .xlsx, not to standard output.")
def predict(**options: Any) -> None:
    """Give each issuer in FILE its probability of each rating, as CSV.

    FILE is a portfolio with a row for each issuer, or histories, whose latest ratings are used.
    """
    from skctm.cli._tools import predict as run

    run(**options)


@main.command()
@click.argument("file", type=FILE)
@click.option(
    "--model",
    "names",
    type=click.Choice(MODELS),
    multiple=True,
    help="May be repeated. By default the first six.",
)
@covariate_option
@click.option("--start", help="The first period tested. By default the middle one.")
@click.option("--end", help="The last period tested.")
@click.option("--window", type=click.IntRange(1), help="Fit on only this many periods.")
@sampling_option
@freq_option
@reader_options(without=("table", "weight"))
@click.option(
    "--out", type=OUT, help="Write each period's scores to .csv, or all results to .xlsx."
)
def backtest(**options: Any) -> None:
    """Compare models out of sample on the histories in FILE."""
    from skctm.cli._tools import backtest as run

    run(**options)


@main.command()
@click.argument("model_file", metavar="MODEL", type=FILE)
@click.argument("file", metavar="PORTFOLIO", type=FILE)
@click.option(
    "--scenario",
    multiple=True,
    metavar="NAME=FILE:WEIGHT",
    help="May be repeated. Without FILE, it is the model's own forecast.",
)
@instalment_option("YE")
@reversion_option
@click.option(
    "--lgd", multiple=True, metavar="NAME=COLUMN", help="A scenario's own losses given default."
)
@click.option("--before", type=FILE, help="The last portfolio, to explain the change since.")
@click.option("--before-model", type=FILE, help="The model of that run. By default MODEL.")
@click.option(
    "--before-scenario",
    multiple=True,
    metavar="NAME=FILE:WEIGHT",
    help="The scenarios of that run. By default those of --scenario.",
)
@portfolio_options
@click.option("--out", type=OUT, help="Write each loan's loss to .csv, or all results to .xlsx.")
@click.option(
    "--plot", type=OUT, help="Draw the loss, or with --before its change, as .png, .svg or .pdf."
)
def loss(**options: Any) -> None:
    """Give the expected credit loss of a PORTFOLIO.

    Its columns are rating, exposure, lgd and maturity, and may be rate, amortisation and stage.
    """
    from skctm.cli._loss import loss as run

    run(**options)


@main.command()
@click.argument("model_file", metavar="MODEL", type=FILE)
@click.argument("file", metavar="PORTFOLIO", type=FILE)
@click.option("--years", type=YEARS, default=3.0, help="How far to go. By default 3.")
@click.option("--scenario", type=FILE, help="By default the model's own forecast.")
@instalment_option("QE")
@click.option("--renew", is_flag=True, help="Lend again what is repaid: a static balance sheet.")
@reversion_option
@click.option(
    "--relative", type=float, default=2.0, help="The rise that gives stage 2. By default 2."
)
@click.option("--absolute", type=float, default=0.0, help="The least rise that counts.")
@click.option("--low-risk", metavar="RATING", help="This rating and better ones stay in stage 1.")
@portfolio_options
@click.option("--out", type=OUT, help="Write the main table to .csv, or all results to .xlsx.")
@click.option("--plot", type=OUT, help="Draw the exposure and provision, as .png, .svg or .pdf.")
def project(**options: Any) -> None:
    """Give a PORTFOLIO's exposure, defaults, losses and provision at future dates.

    Its columns are those of the command loss.
    """
    from skctm.cli._project import project as run

    run(**options)


@main.command()
@click.argument("file", metavar="PORTFOLIO", type=FILE)
@click.option("--model", "model_file", type=FILE, help="A saved model, in place of the column pd.")
@click.option(
    "--asset-class",
    default="corporate",
    help="corporate, mortgage, revolving, other_retail, or a column. By default corporate.",
)
@click.option("--pd-floor", default="0.0005", help="A fraction or a column. By default 0.0005.")
@click.option("--lgd-floor", default="0", help="A fraction or a column. By default 0.")
@portfolio_options
@click.option("--out", type=OUT, help="Write each loan's capital to .csv or .xlsx.")
def capital(**options: Any) -> None:
    """Give a PORTFOLIO's risk-weighted assets and capital, by Basel's ratings-based formulas.

    Its columns are exposure, lgd, and pd or rating, and may be maturity, sales and elbe.
    """
    from skctm.cli._risk import capital as run

    run(**options)


@main.command()
@click.argument("model_file", metavar="MODEL", type=FILE)
@click.argument("file", metavar="PORTFOLIO", type=FILE)
@click.option("--correlation", required=True, help="The asset correlation, or a column of them.")
@click.option("--level", type=float, default=0.999, show_default=True)
@click.option("--horizon", type=YEARS, default=1.0, help="In years. By default 1.")
@click.option("--issuer", metavar="COLUMN", help="Whose each position is.")
@click.option("--sector", metavar="COLUMN", help="Each sector has a factor.")
@click.option("--sector-correlation", help="A number, or a file of sector × sector.")
@click.option("--lgd-std", type=float, default=0.0, help="The deviation of a loss given default.")
@click.option("--df", type=float, help="The degrees of freedom of a Student copula.")
@click.option("--scenario", type=FILE, help="By default the model's own forecast.")
@click.option("--n-draws", type=int, default=100_000, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@portfolio_options
@click.option("--out", type=OUT, help="Write each loan's contribution to .csv, or all to .xlsx.")
@click.option("--plot", type=OUT, help="Draw the tail of the loss, as .png, .svg or .pdf.")
def risk(**options: Any) -> None:
    """Give a PORTFOLIO's value at risk and expected shortfall from defaults.

    Its columns are rating, exposure and lgd.
    """
    from skctm.cli._risk import risk as run

    run(**options)


@main.command()
@click.argument("files", metavar="[MODEL] FILE", nargs=-1, required=True, type=FILE)
@click.option("--model", "name", type=click.Choice(MODELS), help="Without MODEL. By default tdst.")
@covariate_option
@click.option("--start", help="With MODEL, the first period tested. By default all are.")
@click.option("--end", help="The end of observation. By default the last date.")
@sampling_option
@freq_option
@click.option(
    "--correlation", type=float, default=0.12, help="For the binomial test. By default 0.12."
)
@click.option("--by", metavar="COLUMN", help="Repeat the findings for each segment.")
@click.option("--exposure", metavar="COLUMN", help="Give the findings by exposure too.")
@reader_options(without=("table",))
@click.option(
    "--out",
    type=OUT,
    multiple=True,
    help="Write the report to .html, or its tables to .xlsx; or both.",
)
def validate(**options: Any) -> None:
    """Set a saved MODEL against the histories in FILE, and print the findings, worst first.

    Without MODEL, one is fitted on the earlier periods and tested on the last.
    """
    from skctm.cli._validate import validate as run

    run(**options)


@main.command()
@click.argument("file", type=FILE)
@reader_options(only=("scale", "sheet", "table", "encoding"))
def diagnose(**options: Any) -> None:
    """Tell whether the matrix in FILE has a generator, and how near each repair comes."""
    from skctm.cli._tools import diagnose as run

    run(**options)
