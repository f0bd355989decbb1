from . import core as core
from . import studies as studies
from .errors import InputError as InputError
from .errors import LadjaxWarning as LadjaxWarning
from .io.losses import read_losses as read_losses
from .selection.compare import compare as compare
from .selection.comparison import Comparison as Comparison
from .selection.prior import Prior as Prior
from .selection.replicates import Replicates as Replicates
from .selection.sweep import sweep as sweep

__version__: str
