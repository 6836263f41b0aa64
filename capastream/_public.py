# ruff: noqa: F401
"""Where each public name lives."""

from capastream.arrays.array import Aperture, DiscreteArray
from capastream.arrays.spec import load_array
from capastream.blocks.accumulator import KernelAccumulator
from capastream.blocks.collector import Collector
from capastream.blocks.eigen_recovery import EigenRecovery
from capastream.blocks.file_source import FileSource
from capastream.blocks.front_end import FrontEnd
from capastream.blocks.json_sink import JsonSink
from capastream.blocks.messages import Eigenfunctions, Kernel, Snapshots, Stream, Update
from capastream.blocks.scanner import MusicScanner
from capastream.blocks.table_sink import TableSink
from capastream.blocks.tracker import Tracker
from capastream.blocks.zmq_sink import ZmqSink
from capastream.blocks.zmq_source import ZmqSource
from capastream.dsp.bounds import crlb, spda
from capastream.dsp.emulator import emulate
from capastream.dsp.estimate import estimate
from capastream.dsp.locate import spectrum_directions
from capastream.dsp.results import Detection, Track
from capastream.dsp.scene import Emitter, Scene
from capastream.errors import BlockError, InputError
from capastream.io.scene_file import load_scene
from capastream.runtime.block import Block, Source
from capastream.runtime.flowgraph import Flowgraph
from capastream.runtime.wire import Message
