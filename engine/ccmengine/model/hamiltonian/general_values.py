"""General values of the parameters. What holds at all of them is taken to hold for any values."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ccmengine.model.expressions import value_of
from ccmengine.model.lattice.geometry import Floats
from ccmengine.model.model import Model, once_per_model

# Each sample is `own * value + share * 1 + typical * (the size of a coupling)`, with random shares up to these.
# They mix scales, since a parameter may be an angle or an energy in joules, and signs, for such as sqrt(x**2).
_SHARES = np.array(
    [(1, 0, 1), (1, 0, 1), (1, 1, 0), (1, 1, 0), (-1, -1, 0), (-3, 0, -3), (5, 4, 0), (1e-7, 0, 1e-7)]
)
SAMPLE_COUNT = len(_SHARES)
_TRIES = 60


@once_per_model
def general_values(model: Model) -> dict[str, Floats]:
    """For each parameter, an array of samples at which every expression is finite."""
    own, random = np.array(list(model.parameters.values())), np.random.default_rng(1)
    sizes = [
        abs(value_of(entry, model.parameters)) for key, entry in model.keyed_couplings() if "delta" not in key
    ]
    scales = np.array(
        [own, np.ones_like(own), np.full_like(own, max(sizes, default=0.0) or 1.0) * (own == 0)]
    )
    samples = np.einsum(
        "sk,skp,kp->sp", _SHARES, random.uniform(0.4, 0.9, (len(_SHARES), *scales.shape)), scales
    )
    for _ in range(_TRIES):
        values = dict(zip(model.parameters, samples.T, strict=True))
        if not (bad := _not_finite(model.texts, values)).any():
            break
        # Towards the model's own values, from either side, until the expressions' domain is reached.
        samples[bad] = own + (samples[bad] - own) * random.choice([-0.6, 0.7], samples[bad].shape)
    else:
        samples[bad] = own
    return dict(zip(model.parameters, samples.T, strict=True))


def _not_finite(texts: Iterable[str], values: dict[str, Floats]) -> NDArray[np.bool_]:
    bad = np.zeros(len(_SHARES), bool)
    for text in texts:
        bad |= ~(np.abs(value_of(text, values)) < 1e60)
    return bad


def general_points(model: Model) -> list[dict[str, float]]:
    """The same samples, one by one."""
    values = general_values(model)
    return [{name: float(x[sample]) for name, x in values.items()} for sample in range(SAMPLE_COUNT)]
