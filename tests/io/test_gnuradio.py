import json
import os
import shutil
import struct
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

import capastream as cs
from capastream.io import pmt
from capastream.io.gnuradio import Items, Tag, pack_items, parse_items
from tests.formula import Model, worst_miss
from tests.support import (
    RING,
    RING_FILE,
    RING_MODEL,
    ROOT,
    SOURCES,
    background,
    circle,
    emitter,
    free_endpoint,
    need,
    processors,
    read_updates,
    wait_until,
)

EXAMPLES = ROOT / "flowgraphs/gnuradio"
SAMPLES = RING_MODEL.snapshots(np.random.default_rng(0), SOURCES, 4000, 0.01)
START = [[0, "rx_time", [1_800_000_000, 0.25]], [0, "rx_rate", 20_000], [7, "clutter", None]]


@pytest.fixture(scope="module")
def python():
    candidates = [Path(folder) / "python3" for folder in os.get_exec_path()]
    check = ["-c", "from gnuradio import zeromq"]
    working = (
        p
        for p in candidates
        if p.exists() and not subprocess.run([p, *check], capture_output=True).returncode
    )
    return need(next(working, None), "GNU Radio")


def peer(python, action, **settings):
    return background(
        Path(__file__).with_name("gnuradio_peer.py"), action, json.dumps(settings), program=[python]
    )


@contextmanager
def tracking(endpoint, array_file, *options):
    with background(
        "track", endpoint, "--format", "gnuradio", "--array", array_file, "--json", *options
    ) as child:
        yield child
        child.terminate()
        assert child.wait(30) == 0


@pytest.fixture
def files(tmp_path):
    (tmp_path / "ring.toml").write_text(RING_FILE)
    np.save(tmp_path / "samples.npy", SAMPLES)
    return tmp_path / "ring.toml", str(tmp_path / "samples.npy")


@pytest.mark.parametrize("tags", [False, True])
@pytest.mark.parametrize(("socket", "key"), [("push", ""), ("pub", ""), ("pub", "ring")])
def test_every_socket_and_tag_mode(python, files, socket, key, tags):
    endpoint = free_endpoint()
    settings = {"socket": socket, "key": key, "pass_tags": tags, "path": files[1], "tags": START}
    with (
        peer(python, "send", endpoint=endpoint, **settings),
        tracking(endpoint, files[0], "--socket", "sub" if socket == "pub" else "pull") as child,
    ):
        updates = read_updates(child, 11)
    assert len(updates[-1]["tracks"]) == 2 and worst_miss(updates[-1]["tracks"], SOURCES) < 1
    if socket == "push":
        assert [(u["stop"], u["flags"]) for u in updates] == [
            (stop, []) for stop in range(2000, 4001, 200)
        ]
        assert updates[0]["time_ns"] == (1_800_000_000_350_000_000 if tags else 200_000_000)


def test_a_retune_restarts_the_window_and_an_overflow_is_a_gap(python, files):
    retuned = Model.discrete(circle(5, 0.25), 0.6).snapshots(
        np.random.default_rng(1), SOURCES, 5000, 0.01
    )
    np.save(files[1], np.vstack([SAMPLES[:2333], retuned]))
    tags = [*START, [2333, "rx_freq", 299792458 / 0.6], [5000, "rx_time", [1_800_000_001, 0.0]]]
    endpoint = free_endpoint()
    with (
        peer(
            python,
            "send",
            endpoint=endpoint,
            socket="push",
            pass_tags=True,
            path=files[1],
            tags=tags,
        ),
        tracking(endpoint, files[0], "--hop", 1000) as child,
    ):
        updates = read_updates(child, 5)
    expected = [(0, []), (2333, ["retune"]), (3333, ["gap"]), (4333, ["gap"]), (5333, [])]
    assert [(update["start"], update["flags"]) for update in updates] == expected
    assert all(worst_miss(update["detections"], SOURCES) < 1 for update in updates)


@pytest.mark.parametrize("tags", [False, True])
def test_gnu_radio_reads_our_snapshots(python, tmp_path, tags):
    scene = cs.Scene(RING, [emitter(10, 20)], rate=8000, duration=0.5)
    sink, path = cs.GnuRadioSink("127.0.0.1:0", tags=tags), str(tmp_path / "got.npy")
    graph = cs.Flowgraph().connect(cs.FrontEnd(scene, chunk=300), sink)
    graph.start()
    with peer(
        python, "receive", endpoint=sink.endpoint, pass_tags=tags, channels=5, count=4000, path=path
    ) as child:
        got = json.loads(child.stdout.readline())
    assert graph.wait(30)
    np.testing.assert_array_equal(np.load(path), cs.emulate(scene))
    expected = [[0, "rx_freq", 299792458 / 0.7], [0, "rx_rate", 8000], [0, "rx_time", [0, 0]]]
    assert sorted(got) == expected * tags


def test_gnu_radio_reads_our_updates(python):
    sink = cs.GnuRadioSink("127.0.0.1:0", socket="pub")
    source = cs.FrontEnd(cs.Scene(RING, [emitter(10, 20)]), paced=True)
    graph = cs.Flowgraph().connect(source, *processors(), sink)
    graph.start()
    with peer(python, "listen", endpoint=sink.endpoint) as child:
        update = json.loads(child.stdout.readline())
    graph.stop()
    graph.wait()
    assert update["stop"] - update["start"] == 2000 and update["tracks"][0]["state"] == "confirmed"
    assert worst_miss(update["tracks"], [(10, 20)]) < 0.5


@pytest.mark.parametrize("companion", [False, True])
def test_the_examples(python, tmp_path, companion):
    endpoint = free_endpoint()
    arguments = [EXAMPLES / "five_channels.py", endpoint]
    if companion:
        compiler = need(shutil.which("grcc"), "GNU Radio Companion")
        subprocess.run([compiler, "-o", tmp_path, EXAMPLES / "five_channels.grc"], check=True)
        arguments = [tmp_path / "five_channels_grc.py", "--endpoint", endpoint]
    with (
        background(*arguments, program=[python]),
        tracking(endpoint, EXAMPLES / "ring.toml") as child,
    ):
        tracks = read_updates(child, 5)[-1]["tracks"]
    assert len(tracks) == 1 and worst_miss(tracks, [(60, 30)]) < 1


def test_gaps_show_in_the_item_index_and_junk_is_skipped():
    def tagged(index, stop):
        return [struct.pack("<HBQQ", 0x5FF0, 1, index, 0) + SAMPLES[index:stop].tobytes()]

    with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        port, sink = sender.bind_to_random_port("tcp://127.0.0.1"), cs.Collector()
        graph = cs.Flowgraph().connect(
            cs.GnuRadioSource(str(port), RING), *processors(1000, 1000), sink
        )
        graph.start()
        for frames in (
            tagged(0, 1500),
            [b"junk"],
            [b""],
            [tagged(1500, 1600)[0][:-3]],
            tagged(1600, 3000),
        ):
            sender.send_multipart(frames)
        wait_until(lambda: len(sink.messages) == 3)
        graph.stop()
        graph.wait()
    assert [update.flags for update in sink.messages] == [[], ["gap"], []]
    assert (graph.stats()["GnuRadioSource"].malformed, graph.stats()["KernelAccumulator"].lost) == (
        3,
        100,
    )


@given(st.integers(0, 150), st.binary(max_size=12), st.integers(0, 12))
def test_a_damaged_message_is_read_or_refused(place, inserted, removed):
    tags = [Tag(5, "rx_time", 10**18 + 1), Tag(6, "rx_freq", 1e9)]
    whole = pack_items(Items(SAMPLES[:3], 5, tags))
    assert parse_items(whole, 5).tags == tags
    try:
        assert (
            parse_items(whole[:place] + inserted + whole[place + removed :], 5).samples.shape[1]
            == 5
        )
    except cs.InputError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (b"\x0c\0\0\0\1" * 40 + b"\0", "nests deeper"),
        (b"\x08\xff\xff\xff\xff" + b"\0" * 70_000, "values"),
        (b"\x0a\x0b\xff\xff\xff\xff\1\0", "ends inside"),
        (b"\x63", "unknown"),
    ],
    ids=["depth", "count", "length", "type"],
)
def test_pmt_limits(data, complaint):
    with pytest.raises(cs.InputError, match=complaint):
        pmt.PmtReader(memoryview(data)).read()


def test_a_long_dictionary_is_not_deep():
    data = pmt.serialize({str(key): key for key in range(500)})
    assert pmt.PmtReader(memoryview(data)).read()[499] == ["499", 499]
