"""The ways to save passes over a tape, and when each pays. Estimates and forecasts read the same rules."""

from enum import Enum, auto

MOST_LANES = 8  # points that share a pass; their real numbers fill one cache line
FEWEST_BATCHED = 3  # a batch costs as much as two or three single points
# Points are solved in windows. The first batch is spread over the window, and the others start from its results.
WINDOW_BATCHES = 3


class Shortcut(Enum):
    ANDERSON = auto()  # Anderson's steps in place of Newton's, close to a root
    LOWER_ORDER = auto()  # the first point starts from a lower order's amplitudes
    BATCHES = auto()  # several points of a sweep share each pass
    DIFFERENCES = (
        auto()
    )  # a rough linear solve takes differences of residuals, which cost less than derivatives

    def pays(self, terms: float) -> bool:
        return terms >= FEWEST_TERMS[self]


# On a shorter tape a pass costs little more than the Python around it, so saving passes saves no time.
FEWEST_TERMS = dict.fromkeys(Shortcut, 3e6)
