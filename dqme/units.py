"""The usual units, as angular frequencies in rad/s and times in seconds (ħ = k_B = 1).

Multiply to bring a number in, and divide to read one out.

>>> from dqme.units import GHz, kelvin, meV, ns, per_cm
>>> round(meV / per_cm, 4), round(300 * kelvin / meV, 3), round(GHz * ns, 6)
(8.0655, 25.852, 6.283185)
"""

from scipy import constants

Hz: float = 2 * constants.pi
"""One cycle per second. A rate, such as 1/T₁, has no 2π: write it as `1 / us`."""
kHz: float = constants.kilo * Hz
MHz: float = constants.mega * Hz
GHz: float = constants.giga * Hz
THz: float = constants.tera * Hz

eV: float = constants.electron_volt / constants.hbar
meV: float = constants.milli * eV
per_cm: float = constants.speed_of_light / constants.centi * Hz
"""The wavenumber 1 cm⁻¹."""
kelvin: float = constants.Boltzmann / constants.hbar

ms: float = constants.milli
us: float = constants.micro
ns: float = constants.nano
ps: float = constants.pico
fs: float = constants.femto
