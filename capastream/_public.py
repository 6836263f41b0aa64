# ruff: noqa: F401
"""Where each public name lives."""

from capastream.arrays.array import Aperture, DiscreteArray
from capastream.arrays.conditioning import Conditioning
from capastream.arrays.layouts import circular, linear, rectangular
from capastream.arrays.spec import load_array
from capastream.blocks.accumulator import KernelAccumulator
from capastream.blocks.channel_selector import ChannelSelector
from capastream.blocks.cluster_estimator import ClusterEstimator
from capastream.blocks.collector import Collector
from capastream.blocks.conditioner import Conditioner
from capastream.blocks.covariance_input import CovarianceInput
from capastream.blocks.covariance_source import CovarianceSource
from capastream.blocks.eigen_recovery import EigenRecovery
from capastream.blocks.file_source import FileSource
from capastream.blocks.front_end import FrontEnd
from capastream.blocks.gnuradio_sink import GnuRadioSink
from capastream.blocks.gnuradio_source import GnuRadioSource
from capastream.blocks.json_sink import JsonSink
from capastream.blocks.kraken_source import KrakenSource
from capastream.blocks.messages import Covariance, Eigenfunctions, Kernel, Snapshots, Stream, Update
from capastream.blocks.pipe_source import PipeSource
from capastream.blocks.recorder import Recorder
from capastream.blocks.scanner import MusicScanner
from capastream.blocks.table_sink import TableSink
from capastream.blocks.tracker import Tracker
from capastream.blocks.zmq_sink import ZmqSink
from capastream.blocks.zmq_source import ZmqSource
from capastream.dsp.bounds import crlb, spda
from capastream.dsp.emulator import emulate
from capastream.dsp.estimate import estimate
from capastream.dsp.impairments import Impairments
from capastream.dsp.locate import spectrum_directions
from capastream.dsp.results import Detection, Track
from capastream.dsp.scene import Emitter, Scene
from capastream.errors import BlockError, InputError
from capastream.io.scene_file import load_scene
from capastream.monitor.control import ControlServer
from capastream.monitor.dashboard import Dashboard
from capastream.monitor.history import HistoryLog
from capastream.monitor.live_view import LiveView
from capastream.runtime.block import Block, Source
from capastream.runtime.curve import Keys
from capastream.runtime.flowgraph import Flowgraph
from capastream.runtime.wire import Message
