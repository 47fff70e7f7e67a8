"""The agencies' one-year transition tables, as printed in published papers."""

from importlib.resources import files

import pandas as pd

from skctm._utils import check_choice

_NAMES = ("sp_1981_2018", "sp_1981_1991", "sp_1999", "moodys_1980_1998")


def load_matrix(name: str) -> pd.DataFrame:
    """Load an agency's average one-year table of corporate rating moves.

    Parameters
    ----------
    name : str
        - ``"sp_1981_2018"``: S&P's 2018 default study, table 21, as Martin (2021) prints it in
          Figure 1(i). It has an NR column and no default row.
        - ``"sp_1981_1991"``, ``"moodys_1980_1998"``, ``"sp_1999"``: the agencies' tables with
          withdrawals shared out, as Israel, Rosenthal and Wei (2001) print them in section 4.

    Returns
    -------
    DataFrame
        Probabilities, from × to, with the printed rounding.

    Examples
    --------
    >>> load_matrix("sp_1981_2018").loc["CCC", ["CCC", "D", "NR"]].tolist()
    [0.4351, 0.2689, 0.155]
    """
    check_choice("name", name, _NAMES)
    with files("skctm.datasets").joinpath(f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, index_col="from").rename_axis(columns="to")
