"""The clusters that a truncation retains: locales, fundamental configurations, their catalogue, series."""

from ccmengine.clusters.bloch import BlochFamily, BlochSeries, bloch_lanes, lanes_needed, make_bloch_family
from ccmengine.clusters.catalogue import Catalogue, amplitude_index, extension_step
from ccmengine.clusters.configurations import BudgetExceededError, Clusters, Rules, is_allowed
from ccmengine.clusters.family import (
    Family,
    Images,
    blank_family,
    flip_limit,
    image_table,
    images_in,
    images_under,
    make_family,
    positions_in,
)
from ccmengine.clusters.grid import Grid, operation_tables, step_between, turned
from ccmengine.clusters.keys import (
    NO_SITE,
    Key,
    Numbering,
    difference,
    empty_numbering,
    empty_sum,
    home_of,
    key_of,
    locate,
    number_of,
    placed,
    with_flips,
)
from ccmengine.clusters.series import PRODUCT, Series, count_splits
from ccmengine.clusters.splits import (
    CHARGE,
    COLUMNS,
    FLIPS,
    LOOKUP,
    SITE,
    TAKEN,
    Splitter,
    advance,
    begin_splits,
    has_splits_left,
    make_splitter,
    next_splits,
    request,
    restart,
    unpack,
)
