"""The algorithms that a solver takes as `method=`. Each is an object that holds its options."""

from dqme.dynamics.eigenmodes import Eigenmodes
from dqme.dynamics.expm import Expm
from dqme.dynamics.floquet import Floquet
from dqme.dynamics.magnus import Magnus
from dqme.dynamics.ode import ODE
from dqme.dynamics.taylor import Taylor
from dqme.dynamics.trotter import Trotter
from dqme.stationary.direct import Direct
from dqme.stationary.newton import Newton

__all__ = [
    "ODE",
    "Direct",
    "Eigenmodes",
    "Expm",
    "Floquet",
    "Magnus",
    "Newton",
    "Taylor",
    "Trotter",
]
