"""What a loan can expect from each future date on, given the state that it is then in.

A *date* is an edge between periods, numbered from 0 for today. With Mₜ for period t's matrix in
which default absorbs, the *outlook* Kₜ[i, u] is the probability that a loan in inner state i at
date t first defaults in period u. It follows backwards from

    Kₜ[i, t] = Mₜ[i, default],    Kₜ[i, u] = Σⱼ Mₜ[i, j] Kₜ₊₁[j, u]  for u > t.

Default is the last inner state.
"""

import numpy as np

from skctm._utils import FloatArray


def outlooks(matrices: FloatArray, n_dates: int) -> FloatArray:
    """Return the outlooks as date × row × inner state × period. Those from default are 0.

    `matrices` is period × row × from × to, for at least `n_dates` periods.
    """
    n_periods, n_rows, n_states, _ = matrices.shape
    alive = matrices[:, :, :-1, :-1]
    into_default = matrices[:, :, :-1, -1:]
    outlook = np.zeros((n_dates, n_rows, n_states, n_periods))

    # The last date's is found forwards, which needs no outlook from the dates after it.
    last = n_dates - 1
    since_last = np.eye(n_states - 1)
    for period in range(last, n_periods):
        outlook[last, :, :-1, period] = (since_last @ into_default[period])[..., 0]
        since_last = since_last @ alive[period]

    for date in reversed(range(last)):
        outlook[date, :, :-1] = alive[date] @ outlook[date + 1, :, :-1]
        outlook[date, :, :-1, date] = into_default[date, ..., 0]
    return outlook
