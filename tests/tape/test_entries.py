"""Lists of amplitudes keep every number, whichever width the family gives them."""

import numpy as np
import pytest

from ccmengine.kernels.compiling import kernel
from ccmengine.kernels.numbers import as_numbers
from ccmengine.tape.format import CONTINUED
from ccmengine.tape.sums import gather_sums, scatter_sums, shortened


@kernel
def there_and_back(source, entries, sums, target):
    gather_sums(source, entries, sums)
    scatter_sums(sums, entries, target)


@pytest.mark.parametrize(("count", "width"), [(2**15, 2), (2**15 + 1, 3), (2**23, 3), (2**23 + 1, 4)])
def test_the_highest_amplitude_survives(count, width):
    last = count - 1
    entries = shortened(np.array([last, last + CONTINUED, 5 + CONTINUED, 0, last], np.uint32), count)
    assert len(entries) == 5 * width + 3
    source, sums, target = np.zeros(count), np.zeros(3), np.zeros(count)
    source[[0, 5, last]] = 1, 10, 100
    there_and_back(as_numbers(source), entries, as_numbers(sums), as_numbers(target))
    assert sums.tolist() == [100, 111, 100]
    assert {at: target[at] for at in np.flatnonzero(target)} == {0: 111, 5: 111, last: 311}
