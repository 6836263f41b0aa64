"""Serves snapshots to tcp_processor.py. Start the two in either order. Usage: [ENDPOINT]"""

import sys
from pathlib import Path

import capastream as cs

endpoint = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555"
scene = cs.load_scene(Path(__file__).with_name("two_targets.toml"))

cs.Flowgraph().connect(cs.FrontEnd(scene), cs.ZmqSink(endpoint)).run()
