from . import kernels as kernels
from . import terms as terms
from .applications.audio import denoise_audio as denoise_audio
from .applications.image import Restoration as Restoration
from .applications.image import restore_image as restore_image
from .core.faults import Status as Status
from .core.times import Grid as Grid
from .estimators.continuous import Continuous as Continuous
from .estimators.detector import Detector as Detector
from .estimators.discrete import Discrete as Discrete
from .estimators.field import Field as Field
from .estimators.h_infinity import HInfinity as HInfinity
from .estimators.h_infinity import smallest_gamma as smallest_gamma
from .estimators.results import Estimate as Estimate
from .fitting.fit import fit as fit
from .fitting.result import FitResult as FitResult
from .model.model import Model as Model
from .model.noise import Correlated as Correlated
from .model.noise import White as White
from .studies.exact import expected_mse as expected_mse
from .studies.monte_carlo import monte_carlo as monte_carlo
from .studies.simulation import Trial as Trial
from .studies.simulation import simulate as simulate
from .studies.statistics import Study as Study

__version__: str
