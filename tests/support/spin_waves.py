import numpy as np

from ccmengine.measurements.scattering import harmonic_bands, probes_along
from ccmengine.spinwaves.truncated import HarmonicTheory


def spin_wave_bands(model, values, momenta):
    """The energies and weights of linear spin-wave theory, as [momentum, band]."""
    theory = HarmonicTheory(model, values)
    bands = harmonic_bands(theory, probes_along(model, theory.values, momenta, in_laboratory=False))[None]
    return bands.energies, np.einsum("knaa->kn", bands.tensors)
