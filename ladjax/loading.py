"""Open a saved result."""

from pathlib import Path
from typing import Any

from ladjax.errors import InputError
from ladjax.fitting.fits import Fits, GroupedFits
from ladjax.results.comparison import Comparison
from ladjax.results.mixture_posterior import MixturePosterior
from ladjax.results.model_map import ModelMap
from ladjax.results.replicates import Replicates
from ladjax.results.study import Study
from ladjax.results.unfinished import load_checkpoint
from ladjax.selection.monitor import Monitor
from ladjax.support.atomic import FilePath
from ladjax.support.storage import read_archive

_RESULTS = Comparison, Fits, GroupedFits, MixturePosterior, ModelMap, Monitor, Replicates, Study


def load(path: FilePath) -> Any:
    """The result that was written by its `save` method. Loading runs no code from the file.

    Given a checkpoint folder, it returns the result of the chunks finished so far.

    Raises:
        InputError: If the file is damaged, is not a result, or comes from a later release.
    """
    if (folder := Path(path).expanduser()).is_dir():
        return load_checkpoint(folder)
    kind, content = read_archive(path)
    for result_type in _RESULTS:
        if result_type.__name__ == kind:
            try:
                return result_type._from_content(content)
            except (TypeError, KeyError) as error:
                raise InputError(
                    f"{path} is damaged: its fields are not those of {kind}."
                ) from error
    raise InputError(f"{path} is a {kind}, not a result. For the result so far, load its folder.")
