"""The clusters that a truncation retains: locales, fundamental configurations, their catalogue, series."""

from ccmengine.clusters.bloch import BlochFamily, bloch_lanes, lanes_needed, make_bloch_family
from ccmengine.clusters.bloch_series import BlochSeries, compile_bloch_series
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
from ccmengine.clusters.grid import Grid, operation_tables, step_between
from ccmengine.clusters.images import Images, image_table, images_in, turned
from ccmengine.clusters.keys import (
    NO_SITE,
    Key,
    difference,
    empty_sum,
    home_of,
    key_of,
    locate,
    placed,
    with_flips,
)
from ccmengine.clusters.locales import BudgetExceededError
from ccmengine.clusters.numbering import Numbering, distinct_labels, empty_numbering, number_of
from ccmengine.clusters.series import PRODUCT, Series, compile_series, count_splits
from ccmengine.clusters.splits import (
    LOOKUP,
    Splitter,
    begin_splits,
    has_splits_left,
    make_splitter,
    next_splits,
    request,
)
from ccmengine.clusters.subclusters import (
    CHARGE,
    COLUMNS,
    FLIPS,
    SITE,
    TAKEN,
    advance,
    anchor_of_rest,
    restart,
    unpack,
)
