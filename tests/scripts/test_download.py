"""The download of the examples' files, from local copies alone. No test here may use the default source."""

import hashlib
import re
import socket
import sys
import tempfile
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import cosmomc_to_sacc
import download_data
import pytest
import yaml
from support import ROOT, command, planned_jobs

FILES = {"ground/a.fits": b"a" * 1000, "wmap9/b.fits": b"b" * 1000}


def files_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve FILES in place of the real ones. Each is announced at its full length, whatever `bodies` then holds."""
    served = SimpleNamespace(bodies={f"/{name.split('/')[1]}": body for name, body in FILES.items()}, asked=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            served.asked.append(self.path)
            if self.path not in served.bodies:
                self.send_error(404)
                return
            self.send_response(200)
            self.send_header("Content-Length", "1000")
            self.end_headers()
            self.wfile.write(served.bodies[self.path])

        def log_message(self, *_):
            pass

    sums, scratch = tmp_path / "sums", tmp_path / "scratch"
    sums.write_text("".join(f"{hashlib.sha256(body).hexdigest()}  {name}\n" for name, body in FILES.items()))
    scratch.mkdir()
    monkeypatch.setattr(download_data, "SUMS", sums)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        served.url, served.folder = f"http://127.0.0.1:{http.server_port}", tmp_path / "data"
        served.download = lambda: download_data.main(["--source", served.url, "--folder", str(served.folder)])
        yield served
        http.shutdown()
    assert not files_in(scratch)


def test_it_fetches_only_what_is_missing_and_credits_the_makers(server, capsys):
    assert server.download() == 0
    (server.folder / "wmap9/b.fits").unlink()
    assert server.download() == 0
    assert server.asked == ["/a.fits", "/b.fits", "/b.fits"]
    assert files_in(server.folder) == FILES
    output = capsys.readouterr().out
    assert all(maker in output for maker in ("Komatsu", "NASA WMAP team", "PySM"))


@pytest.mark.parametrize(
    ("body", "message"), [(None, "answered 404"), (b"b" * 500, "cannot be downloaded"), (b"c" * 1000, "SHA-256")]
)
def test_a_file_that_is_absent_cut_short_or_different_leaves_nothing(server, capsys, body, message):
    del server.bodies["/b.fits"]
    if body:
        server.bodies["/b.fits"] = body
    assert server.download() == 1
    error = capsys.readouterr().err
    assert error.startswith(f"error: {server.url}/b.fits: ")
    assert message in error
    assert list(files_in(server.folder)) == ["ground/a.fits"]


def test_a_users_own_file_is_not_overwritten(server, capsys):
    (server.folder / "ground").mkdir(parents=True)
    (server.folder / "ground/a.fits").write_bytes(b"mine")
    assert server.download() == 1
    assert "left as it is" in capsys.readouterr().err
    assert files_in(server.folder) == {"ground/a.fits": b"mine"}


def test_a_folder_that_cannot_be_made_is_named(server, capsys):
    server.folder.write_text("a file")
    assert server.download() == 1
    assert f"{server.folder}/ground/a.fits: cannot be written" in capsys.readouterr().err


def test_offline_it_names_the_url_and_the_cure(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as closed:
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
    result = command(sys.executable, ROOT / "scripts/download_data.py", "--source", url, cwd=tmp_path, no_proxy="*")
    assert result.returncode == 1
    (line,) = result.stdout.splitlines()
    assert line.startswith(f"error: {url}/map_d1s1_equ_027ghz_r7_uKcmb_qu.fits: cannot be downloaded")
    assert "with a network" in line
    assert "save it as data/ground/map_d1s1_equ_027ghz_r7_uKcmb_qu.fits" in line
    assert not list(tmp_path.iterdir())


def test_the_real_files_have_the_sums_and_are_all_that_the_examples_need(shared, tmp_path, monkeypatch):
    copy = tmp_path / "a copy"
    copy.mkdir()
    for name in download_data.read_sums(download_data.SUMS):
        (copy / name.split("/")[1]).symlink_to(shared / "data" / name)
    (tmp_path / "config").symlink_to(ROOT / "config")
    monkeypatch.chdir(tmp_path)
    assert download_data.main(["--source", copy.name]) == 0
    for name in ("ground", "wmap"):
        assert planned_jobs(yaml.safe_load((ROOT / f"config/{name}.yaml").read_text()), tmp_path / name)


def test_the_real_spectra_have_the_sums_and_become_what_their_config_reads(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=shared / "data/spectra")) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        status = download_data.main(["--bkplanck", "--source", f"http://127.0.0.1:{http.server_port}"])
        http.shutdown()
    assert status == 0
    (arguments,) = re.findall(r"cosmomc_to_sacc\.py (.*)", (ROOT / "Makefile").read_text())
    assert cosmomc_to_sacc.main(arguments.split()) == 0
    assert planned_jobs(yaml.safe_load((ROOT / "config/bkplanck.yaml").read_text()), tmp_path / "out")
