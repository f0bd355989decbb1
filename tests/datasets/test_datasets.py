import hashlib
import socket
import subprocess
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import platformdirs
import pytest
from numpy.testing import assert_allclose

from ladjax import InputError, datasets
from ladjax.datasets import files, paper

CONTENT = b"x_perm\n15.5\n28.25\n7.125\n"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("LADJAX_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda name: tmp_path / "cache")
    checksum = hashlib.sha256(CONTENT).hexdigest()
    monkeypatch.setattr(paper, "VELOCITIES", replace(paper.VELOCITIES, checksum=checksum))
    return tmp_path / "cache/data"


@pytest.fixture
def server(tmp_path, monkeypatch, cache):
    """Stands for the authors' repository. `publish` adds a file, and `requests` lists the GETs."""
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

        def do_GET(self):
            requests.append(self.path)
            super().do_GET()

    def publish(file, content):
        path = tmp_path / "served" / file.path
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)

    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(Handler, directory=tmp_path / "served")
    ) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(files, "BASE_URL", f"http://127.0.0.1:{running.server_port}/")
        running.publish, running.requests = publish, requests
        yield running
        running.shutdown()


def test_a_file_is_downloaded_once_with_credit_and_again_if_damaged(server, cache, capsys):
    server.publish(paper.VELOCITIES, CONTENT)
    assert datasets.shapley().tolist() == datasets.shapley().tolist() == [15.5, 28.25, 7.125]
    assert server.requests == ["/data/processed/julia_run/x_perm.csv"]
    assert "Drinkwater" in capsys.readouterr().err
    (cache / "x_perm.csv").write_bytes(CONTENT[:-4])
    assert datasets.shapley()[-1] == 7.125
    assert len(server.requests) == 2


def test_a_wrong_download_is_not_kept(server, cache):
    with pytest.raises(InputError, match=r"Cannot download x_perm.csv \(File not found\)"):
        datasets.shapley()
    server.publish(paper.VELOCITIES, b"<html>Sign in to this network</html>")
    with pytest.raises(InputError, match="does not match its checksum"):
        datasets.shapley()
    assert not list(cache.iterdir())


def test_offline_the_error_says_which_file_to_put_where(cache, monkeypatch):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setattr(files, "BASE_URL", f"http://127.0.0.1:{silent.getsockname()[1]}/")
        with pytest.raises(InputError, match="LADJAX_DATA") as caught:
            datasets.brook_trout()
    assert f"admixture/brooktrout.txt as {cache / 'brooktrout.txt'}" in str(caught.value)


def test_the_users_folder_is_checked_and_nothing_is_downloaded(server, tmp_path, monkeypatch):
    monkeypatch.setenv("LADJAX_DATA", str(tmp_path))
    with pytest.raises(InputError, match=r"has no x_perm.csv. Save http"):
        datasets.shapley()
    (tmp_path / "x_perm.csv").write_bytes(CONTENT + b"1\n")
    with pytest.raises(InputError, match="does not match its checksum"):
        datasets.shapley()
    (tmp_path / "x_perm.csv").write_bytes(CONTENT)
    assert len(datasets.shapley()) == 3
    (tmp_path / "prorocentrum.csv").write_text("temperature,growth_rate\n10,0.5\n13,0.75\n")
    with pytest.raises(InputError, match="gives 2 growth rates"):
        datasets.prorocentrum()
    assert not server.requests


def test_prorocentrum_is_taken_from_the_compilation(server, monkeypatch):
    rows = [("Prorocentrum minimum", "growth rate", "Grzebyk", 10 + i, i / 8) for i in range(148)]
    rows.insert(3, ("Prorocentrum minimum", "growth rate", "Lomas, 1999", 1, -1))
    rows.insert(9, ("Prorocentrum minimum", "respiration", "Grzebyk", 1, -1))
    rows.insert(0, ("Chlorella", "growth rate", None, 1, -1))
    columns = ["taxon", "trait", "citation", "temperature", "trait_value"]
    content = pd.DataFrame(rows, columns=columns).to_csv().encode()
    blob = subprocess.run(["git", "hash-object", "--stdin"], input=content, capture_output=True)
    monkeypatch.setattr(
        paper, "THERMAL", replace(paper.THERMAL, checksum=blob.stdout.decode().strip())
    )
    server.publish(paper.THERMAL, content)
    assert_allclose(datasets.prorocentrum(), np.c_[10 + np.arange(148), np.arange(148) / 8])


def test_the_real_files_match_their_checksums(shared, monkeypatch):
    monkeypatch.setenv("LADJAX_DATA", str(shared / "data"))
    velocities, galaxies = datasets.shapley(), datasets.shapley_galaxies()
    assert (len(velocities), len(galaxies)) == (4193, 4215)
    assert_allclose(np.sort(velocities), np.sort(galaxies["velocity"])[:4193] / 1000)
    assert datasets.prorocentrum().shape == (148, 2)
    assert datasets.brook_trout().alleles.shape == (8454, 5, 2)
