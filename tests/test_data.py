"""The chapters' data are found, fetched and checked. Every address here is a server of the test's own."""

import hashlib
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pooch
import pytest

from vfp_nb.lab import data

FILES = {"ranges.txt": b"1 2 3\r\n", "truth.nc": bytes(range(256))}


class Site(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(name := self.path.lstrip("/"))
        body = self.server.files.get(name)
        self.send_response(404 if body is None else 200)
        self.send_header("Content-Length", str(len(FILES[name])))
        self.end_headers()
        self.wfile.write(FILES[name] if body is None else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Serves the only chapter, "town", with an empty cache and an empty VFP_DATA."""
    with HTTPServer(("127.0.0.1", 0), Site) as server:
        server.files, server.asked = dict(FILES), []
        sources = tuple(
            data.Source(f"http://127.0.0.1:{server.server_port}/{name}", hashlib.sha256(body).hexdigest(), "")
            for name, body in FILES.items()
        )
        monkeypatch.setattr(data, "SOURCES", {"town": sources})
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("VFP_DATA", str(tmp_path / "own"))
        (tmp_path / "own").mkdir()
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def contents(paths):
    return {path.name: path.read_bytes() for path in paths}


@pytest.mark.parametrize("folder", ["own", "absent", ""])
def test_downloads_once_and_silently(server, tmp_path, monkeypatch, capfd, folder):
    monkeypatch.setenv("VFP_DATA", folder and str(tmp_path / folder))
    level = pooch.get_logger().level
    assert not data.at_hand("town") and not server.asked
    assert contents(data.fetch("town")) == FILES and data.at_hand("town")
    assert contents(data.fetch("town")) == FILES and server.asked == list(FILES)
    assert not any((tmp_path / "own").iterdir()) and not (tmp_path / "absent").exists()
    assert capfd.readouterr() == ("", "") and pooch.get_logger().level == level


def test_the_users_folder_comes_first(server, tmp_path):
    (tmp_path / "own/ranges.txt").write_bytes(FILES["ranges.txt"])
    assert not data.at_hand("town")
    assert [path.parent.name for path in data.fetch("town")] == ["own", "cache"]
    (tmp_path / "own/truth.nc").write_bytes(FILES["truth.nc"])
    assert [path.parent.name for path in data.fetch("town")] == ["own", "own"]
    assert server.asked == ["truth.nc"]


def test_a_changed_file_of_the_users_is_refused_and_kept(server, tmp_path):
    (path := tmp_path / "own/ranges.txt").write_bytes(b"1 2 3\n")
    with pytest.raises(ValueError, match="ranges.txt does not have the SHA-256 .* VFP_DATA"):
        data.fetch("town")
    assert path.read_bytes() == b"1 2 3\n" and not server.asked


def test_a_damaged_cache_is_mended(server):
    data.fetch("town")[0].write_bytes(b"1 2")
    assert not data.at_hand("town")
    assert contents(data.fetch("town")) == FILES


@pytest.mark.parametrize(
    ("body", "kind", "words"),
    [(b"7 8 9\r\n", ValueError, "SHA256"), (b"1 2", OSError, "VFP_DATA"), (None, OSError, "404.*VFP_DATA")],
    ids=["changed", "cut short", "gone"],
)
def test_a_bad_download_is_not_kept(server, tmp_path, body, kind, words):
    server.files["ranges.txt"] = body
    with pytest.raises(kind, match=words):
        data.fetch("town")
    assert not any((tmp_path / "cache").iterdir())


def test_only_a_download_needs_pooch(server, tmp_path, monkeypatch):
    monkeypatch.setattr(data, "find_spec", lambda name: None)
    assert not data.at_hand("town")
    with pytest.raises(ImportError, match=r"vfp_nb\[book\]"):
        data.fetch("town")
    for name, body in FILES.items():
        (tmp_path / "own" / name).write_bytes(body)
    assert data.at_hand("town") and contents(data.fetch("town")) == FILES


@pytest.mark.parametrize("function", [data.fetch, data.at_hand])
def test_an_unknown_chapter_is_refused(server, function):
    with pytest.raises(ValueError, match="'paris'; expected one of town"):
        function("paris")


def test_the_real_sources_are_pinned_and_credited():
    sources = [source for files in data.SOURCES.values() for source in files]
    assert len({source.name for source in sources}) == len(sources)  # they share one folder
    for source in sources:
        assert re.match(r"https://.*/[0-9a-f]{40}/", source.url) and len(bytes.fromhex(source.sha256)) == 32
        assert "CC BY" in source.credit or "asks to be cited" in source.credit
