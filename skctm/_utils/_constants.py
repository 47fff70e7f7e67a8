"""Numbers that many packages share."""

# It stands for 0 in a divisor, a logarithm or a normal quantile, and changes no other number.
TINY = 1e-300
MOST_STATES_LISTED = 25  # in a message: enough for the agencies' 21 notches, exits and default
