from . import core as core
from . import models as models
from . import studies as studies
from .errors import InputError as InputError
from .errors import LadjaxWarning as LadjaxWarning
from .fitting.fit import fit as fit
from .fitting.fits import Fits as Fits
from .fitting.grouped_fits import GroupedFits as GroupedFits
from .io.columns import read_table as read_table
from .io.losses import read_losses as read_losses
from .io.losses import read_model_table as read_model_table
from .io.losses import read_stack as read_stack
from .io.table import LossTable as LossTable
from .io.writing import write_table as write_table
from .selection.compare import compare as compare
from .selection.comparison import Comparison as Comparison
from .selection.prior import Prior as Prior
from .selection.replicates import Replicates as Replicates
from .selection.sweep import sweep as sweep

__version__: str
