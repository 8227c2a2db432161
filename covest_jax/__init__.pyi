from . import kernels as kernels
from .core.faults import Status as Status
from .core.times import Grid as Grid
from .estimators.discrete import Discrete as Discrete
from .estimators.results import Estimate as Estimate
from .fitting.fit import fit as fit
from .fitting.result import FitResult as FitResult
from .model.model import Model as Model
from .model.noise import White as White
from .studies.simulation import Trial as Trial
from .studies.simulation import simulate as simulate

__version__: str
