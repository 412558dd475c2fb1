"""The verdicts on an edge, and the conclusions that they lead to."""

import enum


class Standing(enum.StrEnum):
    """The conclusions, as exports write them."""

    BELIEVE = "believe"
    CAUTION = "believe with caution"
    HIDDEN_CAUSE = "hidden cause possible"
    UNCERTAIN = "uncertain"


class Verdict(enum.IntEnum):
    """That an edge is supported, or the first reason to doubt it.

    `Support` stores the codes up to 6, so those are part of the JSON format. The others are what
    `final_verdicts` makes of a supported edge, given the checks.
    """

    NO_EDGE = 0
    SUPPORTED = 1
    # With many rows nearly every real pair is a little dependent, so this edge is still supported.
    DEPENDENT = 2  # the residuals of its two ends are dependent
    DIRECTION = 3  # too many resamples reverse it
    EXISTENCE = 4  # too many lack it
    WEAK = 5  # its strength may be zero
    UNDIRECTED = 6  # it joins two categories, and would fit as well reversed
    SUSPECT = 7  # some pair of residuals is dependent, and its own may be
    WIDESPREAD = 8  # many pairs are
    MISFIT = 9  # its effect's residual depends on the parents
    DISPUTED = 10  # a model with hidden causes or loops fits about as well, and lacks it
    BOW = 11  # its effect may share a hidden cause with a parent
    OPEN = 12  # it differs among models that fit exactly as well
    FRAGILE = 13  # half of its strength rests on a few rows
    REPEATS = 14  # the table has repeated rows
    FEW_RESAMPLES = 15  # too few were drawn to tell
    UNCHECKED = 16  # no residual at either end was checked
    HALF_CHECKED = 17  # its cause's was, but its effect has none
    CAUTION = 18  # the checks found something, which is not about this edge

    @property
    def standing(self) -> Standing:
        """The conclusion that it leads to."""
        if self == Verdict.DEPENDENT or Verdict.SUSPECT <= self <= Verdict.BOW:
            return Standing.HIDDEN_CAUSE
        if self >= Verdict.HALF_CHECKED:
            return Standing.CAUTION
        return Standing.BELIEVE if self == Verdict.SUPPORTED else Standing.UNCERTAIN
