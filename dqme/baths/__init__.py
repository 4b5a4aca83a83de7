"""Noise spectra S(ω) of baths. Positive ω is emission into the bath. Baths add with `+`."""

from dqme.baths.correlated import Correlated
from dqme.baths.exponential import Exponential, fit_exponentials
from dqme.baths.thermal import DrudeLorentz, Ohmic, Tabulated, ThermalBath, Underdamped
from dqme.baths.white import White

__all__ = [
    "Correlated",
    "DrudeLorentz",
    "Exponential",
    "Ohmic",
    "Tabulated",
    "ThermalBath",
    "Underdamped",
    "White",
    "fit_exponentials",
]
