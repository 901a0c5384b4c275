"""The clusters that a truncation retains: locales, fundamental configurations, their catalogue, series."""

from ccmengine.clusters.catalogue import Catalogue, amplitude_index, extension_step
from ccmengine.clusters.configurations import Clusters, Rules, is_allowed
from ccmengine.clusters.family import (
    Family,
    blank_family,
    flip_limit,
    images_under,
    make_family,
    positions_in,
)
from ccmengine.clusters.grid import Grid, step_between
from ccmengine.clusters.keys import (
    NO_SITE,
    Key,
    difference,
    empty_sum,
    home_of,
    is_vacant,
    key_of,
    locate,
    placed,
    with_flips,
)
from ccmengine.clusters.locales import BudgetExceededError
from ccmengine.clusters.series import PRODUCT, Series, compile_series, count_splits
from ccmengine.clusters.subclusters import (
    COLUMNS,
    FLIPS,
    SHARED,
    SITE,
    TAKEN,
    advance,
    anchor_of_rest,
    restart,
    unpack,
)

__all__ = [
    "COLUMNS",
    "FLIPS",
    "NO_SITE",
    "PRODUCT",
    "SHARED",
    "SITE",
    "TAKEN",
    "BudgetExceededError",
    "Catalogue",
    "Clusters",
    "Family",
    "Grid",
    "Key",
    "Rules",
    "Series",
    "advance",
    "amplitude_index",
    "anchor_of_rest",
    "blank_family",
    "compile_series",
    "count_splits",
    "difference",
    "empty_sum",
    "extension_step",
    "flip_limit",
    "home_of",
    "images_under",
    "is_allowed",
    "is_vacant",
    "key_of",
    "locate",
    "make_family",
    "placed",
    "positions_in",
    "restart",
    "step_between",
    "unpack",
    "with_flips",
]
