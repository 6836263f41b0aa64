# ruff: noqa: F401
"""Where each public name lives."""

from capastream.arrays.combiner import Combiner
from capastream.arrays.conditioning import Conditioning
from capastream.arrays.geometries import Aperture, DiscreteArray
from capastream.arrays.layouts import circular, linear, rectangular
from capastream.arrays.pattern import ResponseTable
from capastream.arrays.spec import load_array
from capastream.arrays.station import Station
from capastream.blocks.fixes import Fixes
from capastream.blocks.messages import Covariance, Snapshots, Stream, Update
from capastream.blocks.patterns import Patterns
from capastream.blocks.processing.accumulator import KernelAccumulator
from capastream.blocks.processing.band_finder import BandFinder
from capastream.blocks.processing.beam_steerer import BeamSteerer
from capastream.blocks.processing.beamformer import Beamformer
from capastream.blocks.processing.channel_selector import ChannelSelector
from capastream.blocks.processing.cluster_estimator import ClusterEstimator
from capastream.blocks.processing.conditioner import Conditioner
from capastream.blocks.processing.covariance_input import CovarianceInput
from capastream.blocks.processing.direction_finder import DirectionFinder
from capastream.blocks.processing.eigen_recovery import EigenRecovery
from capastream.blocks.processing.locator import Locator
from capastream.blocks.processing.merge import Merge
from capastream.blocks.processing.position_input import PositionInput
from capastream.blocks.processing.scanner import MusicScanner
from capastream.blocks.processing.tracker import Tracker
from capastream.blocks.sinks.collector import Collector
from capastream.blocks.sinks.gnuradio import GnuRadioSink
from capastream.blocks.sinks.json import JsonSink
from capastream.blocks.sinks.map import MapSink
from capastream.blocks.sinks.sigmf import Recorder
from capastream.blocks.sinks.table import TableSink
from capastream.blocks.sinks.waveforms import WaveformRecorder
from capastream.blocks.sinks.zmq import ZmqSink
from capastream.blocks.sources.covariance_file import CovarianceSource
from capastream.blocks.sources.file import FileSource
from capastream.blocks.sources.front_end import FrontEnd
from capastream.blocks.sources.gnuradio import GnuRadioSource
from capastream.blocks.sources.kraken import KrakenSource
from capastream.blocks.sources.pipe import PipeSource
from capastream.blocks.sources.stations import StationSource
from capastream.blocks.sources.zmq import ZmqSource
from capastream.blocks.waveform import Waveform
from capastream.blocks.window_messages import Eigenfunctions, Kernel
from capastream.dsp.common.results import Detection, Track
from capastream.dsp.crlb import crlb, spda
from capastream.dsp.detection.estimator import spectrum_directions
from capastream.dsp.doa.capa_music import capa_music
from capastream.dsp.estimate import estimate
from capastream.dsp.location.fix import Fix
from capastream.dsp.simulation.emulator import emulate
from capastream.dsp.simulation.impairments import Impairments
from capastream.dsp.simulation.scene import Emitter, Scene
from capastream.errors import BlockError, InputError
from capastream.io.scene_file import load_scene
from capastream.monitor.control import ControlServer
from capastream.monitor.dashboard import Dashboard
from capastream.monitor.history import HistoryLog
from capastream.monitor.live_view import LiveView
from capastream.monitor.plan_view import PlanView
from capastream.monte_carlo.result import Sweep
from capastream.monte_carlo.runner import sweep
from capastream.notebook import Spectrum, accumulate, recover, scan, spectrum
from capastream.runtime.block import Block, Source
from capastream.runtime.chain import Chain
from capastream.runtime.curve import Keys
from capastream.runtime.flowgraph import Flowgraph
from capastream.runtime.ports import Port
from capastream.runtime.tags import Tag
from capastream.runtime.wire import Message, Notice
from capastream.settings import Settings, setting
from capastream.station.alerts.block import Alerter
from capastream.station.alerts.rules import AlertRule
from capastream.station.captures.block import CaptureRecorder
from capastream.station.history.block import History
from capastream.station.messages import Alerts
