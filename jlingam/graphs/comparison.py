"""How a DAG fared against the models with hidden causes or loops."""

import enum

from jax import Array

from jlingam.base.result import Result


class Choice(enum.IntEnum):
    """What the comparison found. The values are part of the JSON format."""

    NO_SIGN = 0  # the score tests found no sign of either, so no other model was fitted
    DAG = 1  # the search found nothing that fits as well
    EITHER = 2  # it found a model that is about as good, so the DAG is kept
    WHOLE_MODEL = 3  # it found one that is decisively better
    NOT_TRIED = 4  # in a trial that a checkpoint kept from before they were tried


class Comparison(Result):
    """The DAG, against the best model with hidden causes or loops.

    Attributes:
        choice: a `Choice`: 0 if there was no sign of either, 1 if the DAG is better, 2 if the two
            are about as good, and 3 if the other is decisively better. A trial from the checkpoint
            of an earlier release has 4.
        rival: (m, m), the ``adjacency`` of the one that was not chosen; the DAG's own unless the
            choice is 2 or 3.
    """

    choice: Array
    rival: Array
