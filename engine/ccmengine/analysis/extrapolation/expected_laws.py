"""Which laws of convergence to expect of a kind of problem, before its series is seen.

Clusters of m sites cut off fluctuations of wavelength about m. With a linear gapless mode in d dimensions, that
leaves m^-(d + 1) of the energy, m^-(d - 1) of the magnetisation and 1/m of the gap. A gap makes them exponential.

A second derivative has a part from the same long waves as M. At low orders its steps can be cancelled by those of
a part that converges fast, so the series looks settled long before it is. Its uncertainty therefore follows M's.

A state with units has a gap that spin waves cannot foresee, and any law is expected of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccmengine.analysis.extrapolation.least_squares import Array
from ccmengine.analysis.traits import Traits, evenly_spread
from ccmengine.measurements import Role

_COUNT = 1024
_SLOWEST_RATE, _FASTEST_RATE = 0.004, 6.0  # per order; the first stands for a pure power law


_CUBE = evenly_spread(_COUNT)
POWERS = 0.12 * 50 ** _CUBE[0]
SHIFTS = 0.5 * 30 ** _CUBE[1] - 1
# Half of the laws are pure powers, since those need the finest choice of power and shift.
_IS_POWER = _CUBE[2] < 0.5
RATES = np.where(_IS_POWER, 0.0, _SLOWEST_RATE * (_FASTEST_RATE / _SLOWEST_RATE) ** (2 * _CUBE[2] - 1))
_LOG_POWERS, _LOG_SHIFTS, _LOG_RATES = np.log([POWERS, SHIFTS + 1, np.maximum(RATES, _SLOWEST_RATE)])


class Kind(NamedTuple):
    """All that `auto` knows of a series besides its values.

    `disorder` runs from 0, where M has settled, to 1, where the next orders will bring it to zero.
    """

    role: Role = "other"
    traits: Traits = Traits()
    disorder: float = 0.0
    unsettled: float = 0.0  # the same measure, also where M is no order parameter
    has_units: bool = False


@dataclass(frozen=True)
class Constants:
    """The constants of `auto`, as they are before tuning. A width is the standard deviation of a logarithm."""

    chain_order_power: float = 0.35  # of M in one dimension, where d - 1 vanishes
    flat_band: float = 0.5  # the share of the dimensions beyond the first that a flat band takes away
    power_width: float = 0.1
    order_power_width: float = 0.2
    shift: float = 1.3  # plus 1, for a chain
    planar_shift: float = 2.5  # plus 1, in two or three dimensions
    frustrated_shift: float = 1.0  # the growth of its logarithm with the frustration
    gap_shift: float = 0.8  # the gap's share of the logarithm of the shift
    shift_width: float = 0.4
    rate: float = 0.6  # over the root of the spin-wave gap
    hidden_gap: float = 0.2  # the odds of a law that spin waves do not foresee, in a chain
    planar_hidden_gap: float = 0.03
    disordered_hidden_gap: float = 3.0  # the growth of the logarithm of those odds with the disorder
    scatter: float = 0.03  # of a step about its law, relative, at order 6
    frustrated_scatter: float = 0.1
    overshoot: float = 0.4  # in next steps: a series can pass its limit and turn back
    disordered_overshoot: float = 15.0
    bar: float = 1.4
    chain_bar: float = 1.3  # a further factor in one dimension, where gaps open that are too small to show
    response_power_width: float = 0.3
    response_bar: float = 1.0  # a further factor for second derivatives
    response_lag: float = 0.5  # their least relative uncertainty, over the share of M that is still to go
    unit_hidden_gap: float = 10.0  # these four replace their namesakes for states with units
    unit_scatter: float = 0.2
    unit_overshoot: float = 2.0
    unit_bar: float = 1.5
    unit_reach: float = 0.7  # order times gap over flip cost, below which a gap is not known at all

    def irregularity(self, kind: Kind) -> tuple[float, float, float]:
        """The scatter and the overshoot of this kind of series, and its bar over its spread."""
        if kind.has_units:
            return self.unit_scatter, self.unit_overshoot, self.unit_bar
        bar = self.bar * (self.response_bar if kind.role == "response" else 1.0)
        return (
            self.scatter + self.frustrated_scatter * (kind.traits.frustration + kind.traits.flatness),
            self.overshoot + self.disordered_overshoot * kind.disorder**3,
            bar * self.chain_bar ** min(max(2 - kind.traits.bond_dimension, 0), 1),
        )


# From `python -m benchmarks.calibration --tune`, alone and with `--responses` and `--units`.
TUNED = Constants(
    chain_order_power=0.317,
    flat_band=0.612,
    power_width=0.105,
    order_power_width=0.145,
    shift=1.88,
    planar_shift=2.3,
    frustrated_shift=0.619,
    gap_shift=0.715,
    shift_width=0.32,
    rate=0.758,
    hidden_gap=0.297,
    planar_hidden_gap=0.0291,
    disordered_hidden_gap=3.29,
    scatter=0.0278,
    frustrated_scatter=0.0751,
    overshoot=0.435,
    disordered_overshoot=15.7,
    bar=1.54,
    chain_bar=1.39,
    response_power_width=0.262,
    response_bar=0.977,
    response_lag=0.633,
    unit_hidden_gap=10.0,
    unit_scatter=0.189,
    unit_overshoot=1.75,
    unit_bar=1.75,
    unit_reach=0.796,
)

_RATE_WIDTH = 0.8
_OTHER_POWER = 1.3  # between M's and the energy's
_LOOSE_WIDTH = 0.6  # of the power, where theory gives none


def expected_weights(kinds: Sequence[Kind], constants: Constants) -> Array:
    """As [kind, law]: the laws that spin waves foresee, and a share of any others."""
    rows: dict[Kind, int] = {}
    chosen = [rows.setdefault(Kind(kind.role, kind.traits), len(rows)) for kind in kinds]
    foreseen, hidden = _foreseen_and_hidden(list(rows), constants)
    odds = np.exp(constants.disordered_hidden_gap * np.array([kind.disorder for kind in kinds]))
    others = hidden.sum(axis=1)[chosen]
    odds = np.where([kind.has_units for kind in kinds], constants.unit_hidden_gap / others, odds)
    return foreseen[chosen] + odds[:, None] * hidden[chosen]


def _foreseen_and_hidden(kinds: Sequence[Kind], constants: Constants) -> tuple[Array, Array]:
    roles = np.array([kind.role for kind in kinds])[:, None]
    dimension, frustration, gap, flatness, _ = np.array([kind.traits for kind in kinds]).T[:, :, None]
    planar = np.clip(dimension - 1, 0, 1)
    dimension = np.maximum(dimension, 1)
    # A flat band of zero modes does not propagate, which slows convergence as a lower dimension would.
    dimension = dimension - (dimension - 1) * flatness * min(constants.flat_band, 1.0)
    is_role = [roles == role for role in ("energy", "order", "gap", "response")]
    order_power = dimension - 1 + np.clip(2 - dimension, 0, 1) * constants.chain_order_power
    power = np.select(is_role, [dimension + 1, order_power, 1.0, order_power], _OTHER_POWER)
    widths = [
        constants.power_width,
        constants.order_power_width * (2 - planar),
        constants.power_width,
        constants.response_power_width,
    ]
    width = np.select(is_role, widths, _LOOSE_WIDTH)
    shift = np.log(constants.shift) * (1 - planar) + np.log(constants.planar_shift) * planar
    shift = shift + constants.frustrated_shift * (frustration + flatness)
    shift = np.where(roles == "gap", constants.gap_shift * shift, shift)
    shifts = _bell(_LOG_SHIFTS, shift, constants.shift_width)

    rate = constants.rate * np.sqrt(gap)
    rates = _bell(_LOG_RATES, np.log(rate + _SLOWEST_RATE), _RATE_WIDTH) * ~_IS_POWER
    gapped = rate / (rate + 10 * _SLOWEST_RATE)
    powers = _bell(_LOG_POWERS, np.log(power), width)
    loose_powers = _bell(_LOG_POWERS, np.log(power), _LOOSE_WIDTH)
    foreseen = (1 - gapped) * _shares(powers * shifts * _IS_POWER) + gapped * _shares(
        loose_powers * shifts * rates
    )
    odds = constants.hidden_gap ** (1 - planar) * constants.planar_hidden_gap**planar
    return foreseen, odds * _shares(loose_powers * _bell(_LOG_SHIFTS, shift, 2 * constants.shift_width))


def _bell(logs: Array, centre: Array, width: Array | float) -> Array:
    return np.exp(-0.5 * np.minimum(((logs - centre) / width) ** 2, 200))


def _shares(weights: Array) -> Array:
    return weights / weights.sum(axis=1, keepdims=True)
