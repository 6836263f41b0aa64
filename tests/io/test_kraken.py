import ctypes
import socket
import threading
from contextlib import contextmanager, suppress

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import capastream as cs
from capastream.io import kraken
from tests.formula import worst_miss
from tests.support import RING_FILE, RING_MODEL, SOURCES, background, read_updates

U32, U64 = ctypes.c_uint32, ctypes.c_uint64
SAMPLES = RING_MODEL.snapshots(np.random.default_rng(0), SOURCES, 2000, 0.01)


class Header(ctypes.Structure):
    """Laid out by the C rules, as the firmware's is."""

    _fields_ = [
        *[("sync", U32), ("kind", U32), ("hardware", ctypes.c_char * 16), ("unit", U32)],
        *[("channels", U32), ("ioo", U32), ("frequency", U64), ("adc_rate", U64), ("rate", U64)],
        *[("length", U32), ("time_ms", U64), ("block", U32), ("number", U32), ("integrated", U64)],
        *[("data_type", U32), ("bits", U32), ("overdrive", U32), ("gains", U32 * 32)],
        *[("delay_sync", U32), ("iq_sync", U32), ("state", U32), ("noise_source", U32)],
        *[("reserved", U32 * 192), ("version", U32)],
    ]


def frame(number, samples=SAMPLES, **changes):
    fields = {"sync": 0x2BF7B95A, "version": 7, "channels": 5, "bits": 32, "length": len(samples)}
    fields |= {"frequency": 428_274_940, "rate": 20_000, "delay_sync": 1, "iq_sync": 1}
    fields |= {"number": number, "time_ms": 1_800_000_000_000 + 100 * number}
    return bytes(Header(**fields | changes)) + samples.T.tobytes()


@contextmanager
def heimdall(*sessions):
    """Serves each list of frames to one connection, and yields its port and the requests."""
    requests = []

    def serve():
        for frames in sessions:
            with suppress(OSError), listener.accept()[0] as connection:
                for data in frames:
                    requests.append(connection.recv(1024))
                    connection.sendall(data)
                connection.recv(1024)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1], requests


def test_only_synchronised_data_is_used_and_a_broken_stream_is_picked_up(tmp_path):
    (tmp_path / "ring.toml").write_text(RING_FILE)
    wrong = np.ones_like(SAMPLES)
    first = [frame(0, wrong[:0], kind=1), frame(1, wrong, iq_sync=0), frame(2), frame(3)]
    first += [frame(4, wrong, kind=3), frame(5, overdrive=1), b"x" * 1024]
    with (
        heimdall(first, [frame(9), frame(10)]) as (port, requests),
        background(
            "track",
            f"tcp://127.0.0.1:{port}",
            "--format",
            "kraken",
            "--array",
            tmp_path / "ring.toml",
            "--hop",
            2000,
            "--json",
        ) as child,
    ):
        updates = read_updates(child, 5)
        child.terminate()
        assert child.wait(30) == 0 and "1 malformed" in child.stderr.read()
    assert requests[:8] == [b"streaming", *[b"IQDownload"] * 6, b"streaming"]
    assert [update["stop"] for update in updates] == [2000, 4000, 8000, 16000, 18000]
    assert [update["flags"] for update in updates] == [[], [], ["clipping"], [], []]
    assert updates[0]["time_ns"] == 1_800_000_000_200_000_000
    assert all(worst_miss(update["detections"], SOURCES) < 1 for update in updates)


@given(st.integers(0, 1020), st.binary(min_size=4, max_size=4))
def test_any_header_is_bounded_or_refused(place, word):
    data = bytearray(frame(0)[:1024])
    data[place : place + 4] = word
    try:
        assert kraken.parse_header(data).payload_bytes <= kraken.MAX_PAYLOAD_BYTES
    except cs.InputError as error:
        assert str(error)
