import sys
from types import SimpleNamespace

import pytest

from ladjax.engine.progress import progress_bar


@pytest.mark.parametrize(
    ("shell", "shown"),
    [(None, False), (SimpleNamespace(), False), (SimpleNamespace(kernel=object()), True)],
    ids=["only imported", "redirected shell", "notebook"],
)
def test_away_from_a_terminal_only_a_running_kernel_gets_a_bar(shell, shown, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    with progress_bar(10, "replicates", None) as bar:
        assert bar.disable is not shown
