"""The values of some arguments. The command line lists them without loading numpy."""

SAMPLINGS = ("auto", "events", "snapshots", "reviews")
TIES = ("worst", "best", "last", "raise", "sequence")
