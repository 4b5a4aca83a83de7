"""Noise spectra S(ω) of baths. Positive ω is emission into the bath."""

from dqme.baths.correlated import Correlated
from dqme.baths.thermal import DrudeLorentz, Ohmic, Tabulated, ThermalBath, Underdamped
from dqme.baths.white import White

__all__ = [
    "Correlated",
    "DrudeLorentz",
    "Ohmic",
    "Tabulated",
    "ThermalBath",
    "Underdamped",
    "White",
]
