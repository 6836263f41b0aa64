"""A KrakenSDR's frames and servers."""

import ctypes
import socket
import struct
import threading
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from tests.support import RING_MODEL, SOURCES

U32, U64 = ctypes.c_uint32, ctypes.c_uint64
SAMPLES = RING_MODEL.snapshots(np.random.default_rng(0), SOURCES, 2000, 0.01)
HERTZ = 428_274_944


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


def suite_frame(state=4, noise_source=0, retuning=0, hertz=(HERTZ,) * 5, samples=SAMPLES):
    header = b"MCHQ" + struct.pack(">7I", 5, len(samples), state, noise_source, 0, 0, retuning)
    tunings = b"".join(struct.pack("<ff", each, 20.7) for each in hertz)
    parts = np.ascontiguousarray(samples.T).view(np.float32)
    return header + tunings + np.rint(parts * 25 + 127.5).clip(0, 255).astype(np.uint8).tobytes()


@contextmanager
def radio(*servers):
    """Runs each function on every connection to one of two adjacent ports, and yields the first."""

    def serve(listener, handle):
        with suppress(OSError):
            while True:
                with listener.accept()[0] as connection, suppress(OSError):
                    handle(connection)

    while True:
        with ExitStack() as stack:
            data = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            try:
                control = stack.enter_context(
                    socket.create_server(("127.0.0.1", data.getsockname()[1] + 1))
                )
            except OSError:
                continue
            for pair in zip((data, control), servers, strict=False):
                threading.Thread(target=serve, args=pair, daemon=True).start()
            yield data.getsockname()[1]
            return
