"""Tables I to III of D. J. J. Farnell, R. F. Bishop and K. A. Gernoth, "Coupled Cluster Method Calculations
of Quantum Magnets with Spins of General Spin Quantum Number". They serve only for comparison.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ccmengine.core.settings import Scheme

FOLD_TOLERANCE = 1e-3
ZERO_CROSSING_TOLERANCE = 6e-3


@dataclass(frozen=True)
class PublishedTable:
    """Values at delta = 1. `rows` maps an order to N_F and then the `quantities`; numbers are as printed.

    `extrapolated` is the power law through `fit_orders`, and `m_zero_at` the delta where its M reaches zero.
    """

    title: str
    preset: str
    scheme: Scheme
    quantities: tuple[str, ...]
    rows: Mapping[int, tuple[str, ...]]
    tolerance: float
    fit_orders: tuple[int, ...]
    extrapolated: Mapping[str, tuple[str, float]]  # value, tolerance
    critical_delta: Mapping[int, str] = field(default_factory=dict)
    m_zero_at: str = ""


PUBLISHED_TABLES = (
    PublishedTable(
        title="Table I: the spin-1/2 chain, LSUBm",
        preset="spin-half",
        scheme="lsub",
        quantities=("energy_per_site", "m"),
        rows={
            2: ("1", "-0.416667", "0.666667"),
            4: ("3", "-0.436270", "0.496776"),
            6: ("9", "-0.440024", "0.415771"),
            8: ("26", "-0.441366", "0.365943"),
            10: ("81", "-0.441995", "0.331249"),
            12: ("267", "-0.442340", "0.305254"),
        },
        tolerance=1e-6,
        fit_orders=(6, 8, 10, 12),
        extrapolated={"energy_per_site": ("-0.44315084", 1e-7), "m": ("-0.01876", 1e-5)},
        m_zero_at="1.07",
    ),
    PublishedTable(
        title="Table II: the spin-1 chain, SUBm-m",
        preset="spin-one",
        scheme="sub",
        quantities=("energy_per_site", "m"),
        rows={
            2: ("1", "-1.316625", "0.809068"),
            4: ("7", "-1.360084", "0.694610"),
            6: ("37", "-1.375607", "0.607339"),
            8: ("247", "-1.383466", "0.533252"),
        },
        tolerance=1e-6,
        fit_orders=(4, 6, 8),
        extrapolated={"energy_per_site": ("-1.408039", 1e-6)},
        critical_delta={6: "0.593", 8: "0.249"},
        m_zero_at="1.19",
    ),
    PublishedTable(
        title="Table II: the spin-1 chain, LSUBm",
        preset="spin-one",
        scheme="lsub",
        quantities=("energy_per_site", "m"),
        rows={
            2: ("2", "-1.320608", "0.800702"),
            4: ("11", "-1.369428", "0.646536"),
            6: ("63", "-1.383292", "0.532198"),
        },
        tolerance=1e-6,
        fit_orders=(2, 4, 6),
        extrapolated={"energy_per_site": ("-1.403737", 1e-6)},
        critical_delta={6: "-0.670"},
        m_zero_at="1.18",
    ),
    PublishedTable(
        title="Table III: the spin-1/2, spin-1 ferrimagnet, SUBm-m",
        preset="ferrimagnet",
        scheme="sub",
        quantities=("energy_per_site", "m1", "m2"),
        rows={
            2: ("1", "-0.70710678", "0.70710678", "0.85355339"),
            4: ("5", "-0.72582592", "0.59865621", "0.79932811"),
            6: ("21", "-0.72697237", "0.58611255", "0.79305628"),
            8: ("93", "-0.72704344", "0.58503667", "0.79251834"),
            10: ("427", "-0.72704696", "0.58497261", "0.79248630"),
        },
        tolerance=1e-8,
        fit_orders=(6, 8, 10),
        extrapolated={
            "energy_per_site": ("-0.7270474", 1e-7),
            "m1": ("0.5849641", 1e-7),
            "m2": ("0.7924820", 1e-7),
        },
    ),
)
