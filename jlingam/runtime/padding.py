"""The few lengths that tables are padded to, so that many tables share one compiled program."""

import math

# Compiling takes seconds, and this many more values take a fit about ten milliseconds.
_SPARE_VALUES = 32_768
_FITS_WITH_FULL_SPARE = 64  # more fits than this get fewer spare values
# Columns whose length is a power of 2 compete for the same few lines of a CPU's cache.
_STAGGER = 16
_SHORTEST = 1024  # for one fit of a narrow table


def padded_length(n: int, m: int, *, fits: int = 1) -> int:
    """Choose the length for ``n`` rows of ``m`` values, which will be fitted ``fits`` times.

    It is about a power of 4 where that costs little, or else a power of 2. Failing both, there are
    four lengths to each doubling, which add about a quarter at most.
    """
    bits = (n - 1).bit_length()
    step = 2 ** max(bits - 3, 0)
    close = math.ceil(n / step) * step
    # The estimators choose their method by these lengths, so padding must not cross one.
    for limit in (m - 1, m + 1, 2 * m):
        if n <= limit:
            return min(close, limit)
    if fits == 1 and n <= _SHORTEST and m * _SHORTEST <= _SPARE_VALUES // 2:
        return _SHORTEST + _STAGGER
    spare_rows = _SPARE_VALUES // (m * max(1, fits // _FITS_WITH_FULL_SPARE))
    powers = (2 ** (bits + bits % 2), 2**bits)  # of 4, and of 2
    length = next((power for power in powers if power - n <= spare_rows), close)
    return length + _STAGGER if length % 256 == 0 else length
