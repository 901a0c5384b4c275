"""The error from bonds that the highest order does not span, which no fit to the series can see.

The ket feels such a bond as the full field of the model state, where the true field is M times that. So the
order is overstated, and E/N is too high by (1 - M)^2 of the bond's classical energy.
"""

from math import sqrt
from statistics import fmean

from ccmengine.analysis.results import Results
from ccmengine.analysis.scales import MODE_ENERGY
from ccmengine.checks import locale_span
from ccmengine.core.records import Point
from ccmengine.measurements import ENERGY, LIEB_MATTIS, quantity_of

# Correlations lower M by about twice the share by which they lower the energy, as on the square lattice.
_CORRELATION_EFFECT = 2.0


def missed_error(results: Results, quantity: str, top: Point) -> float:
    position, model, kind = results.position_of(top), results.job.model, quantity_of(quantity)
    missed = results.traits.missed(position, top.order)
    if not (missed.correlation or missed.classical) or kind is LIEB_MATTIS:
        return 0.0
    share, apart, order = (
        missed.classical / missed.scale,
        missed.detached / missed.scale,
        results.order_of(top),
    )
    # Without a gap, a weak field changes the order of a layer as its square root, and can make all of a chain's.
    gap = results.traits.at(position).spin_wave_gap
    root = apart and apart / sqrt(apart + gap)
    effect = apart and (apart / (apart + gap) if locale_span(model) < 2 else root)
    order_error = max(min((1 - order) * (effect + share), order), 0.0)
    if kind is ENERGY:
        return missed.correlation + missed.classical * (1 - order + order_error) ** 2
    relative = order_error
    if kind.role == "gap" or quantity == MODE_ENERGY:  # the field opens a gap at a Goldstone mode
        relative = max(relative, 4 * sqrt(2) * root / fmean(model.two_s))
    return (_CORRELATION_EFFECT * missed.correlation / missed.scale + relative) * results.scale(quantity)
