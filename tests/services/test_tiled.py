import os
import shutil
import socket

import numpy as np
import pytest

import labctl as api

os.environ["TILED_RETRY_ATTEMPTS"] = "1"  # Tiled reads this when it is imported
pytest.importorskip("tiled.server", reason="needs the extra `services-test`")
KEY = "0123456789abcdef"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    from tiled.server import SimpleTiledServer

    with SimpleTiledServer(tmp_path_factory.mktemp("tiled"), api_key=KEY) as running:
        yield running


@pytest.fixture
def url(server, monkeypatch):
    monkeypatch.setenv("TILED_API_KEY", KEY)
    return f"http://127.0.0.1:{server.port}"


@pytest.fixture
def client(url):
    from tiled.client import from_uri

    client = from_uri(url, api_key=KEY)
    with client.context:
        yield client


@pytest.fixture
def run(dry_bench, tmp_path):
    return api.sweep(dry_bench(), -10, 10, 7, data=tmp_path / "runs", waveforms=True, tags=["cell-7"])


def assert_equal(client, run):
    streams = [client[part.start["uid"]]["primary"] for part in run.parts]
    tables = [stream.read() for stream in streams]
    for key, column in run.table().items():
        assert np.concatenate([table[key] for table in tables]).tolist() == column.tolist()
    waveforms = np.concatenate([stream["waveform"].read() for stream in streams])
    assert np.array_equal(waveforms, [run.waveform(row) for row in range(run.points)])
    assert client[run.id].metadata["start"] == run.metadata


def test_a_published_run_reads_back_equal_and_is_sent_once(labctl, run, url, client, monkeypatch, tmp_path):
    monkeypatch.setattr("labctl.services.tiled.BLOCK_BYTES", 30_000)
    first = labctl("publish", "last", "--url", url, "--json")
    run.annotate("added later")
    again = labctl("publish", "last", "--url", url, "--json")
    assert [first.objects[0]["sent"], again.objects[0]["sent"]] == [True, False]
    assert client[run.id].metadata["labctl"]["notes"] == ["added later"]
    assert KEY not in first.output
    assert not [file for file in run.folder.iterdir() if KEY.encode() in file.read_bytes()]
    moved = shutil.move(run.folder, tmp_path / "moved")  # the server must have the samples, not a path
    assert_equal(client, api.load_run(moved))


def test_a_killed_run_and_a_broken_upload_are_completed_later(run, url, client, monkeypatch):
    journal = run.folder / "journal.jsonl"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:-8]))
    with monkeypatch.context() as patch, pytest.raises(api.StorageError, match="publish again"):
        patch.setattr("labctl.services.tiled._stop_of_killed", None)
        api.publish(run.folder, url)
    assert api.publish(run.folder, url) == {run.id: True}
    resumed = api.resume(run.folder)
    assert list(api.publish(resumed, url).values()) == [False, True]
    assert_equal(client, resumed)


def test_a_wrong_key_or_a_dead_server_is_one_message_without_the_key(labctl, run, url, monkeypatch):
    monkeypatch.setenv("TILED_API_KEY", "feedface")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        for address in (url, f"http://127.0.0.1:{unused.getsockname()[1]}"):
            result = labctl("publish", "last", "--url", address, exit_code=3)
            assert "The local run is unharmed" in result.stderr
            assert "feedface" not in result.output
    assert KEY not in labctl("publish", "last", "--url", f"{url}?api_key={KEY}", exit_code=2).output
    monkeypatch.delenv("TILED_API_KEY")
    assert "TILED_API_KEY" in labctl("publish", "last", "--url", url, exit_code=2).stderr
