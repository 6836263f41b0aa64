from pathlib import Path
from typing import Any, Literal

import click

from capastream.cli import options
from capastream.cli.checks import refuse
from capastream.cli.settings import Security
from capastream.errors import InputError


@click.command()
@click.argument("scene_file", metavar="SCENE")
@click.argument("output")
@click.option("--seconds", type=float, metavar="S", help="In place of the scene's duration.")
@click.option("--seed", type=int, help="In place of the scene's seed.")
@click.option(
    "--paced/--free-running",
    default=None,
    help="Real time or full speed.  [default: paced on an endpoint]",
)
@click.option(
    "--socket", type=click.Choice(["push", "pub"]), default="push", help="For an endpoint."
)
@click.option(
    "--format",
    "protocol",
    type=click.Choice(["capastream", "gnuradio"]),
    default="capastream",
    help="What an endpoint speaks.",
)
@click.option("--tags", is_flag=True, help="For a GNU Radio source with Pass Tags on.")
@click.option(
    "--steer",
    metavar="ENDPOINT",
    help="Apply the combiner patterns that `track --steer` publishes there.",
)
@options.overwrite
@options.security
def simulate(
    scene_file: str,
    output: str,
    seconds: float | None,
    seed: int | None,
    paced: bool | None,
    socket: Literal["push", "pub"],
    protocol: str,
    tags: bool,
    steer: str | None,
    overwrite: bool,
    **security: Any,
) -> None:
    """Emulate a scene into a recording, or serve it on an endpoint."""
    from dataclasses import replace

    from capastream.arrays.spec import named_files
    from capastream.blocks.patterns import Patterns
    from capastream.blocks.sinks.gnuradio import GnuRadioSink
    from capastream.blocks.sinks.npy import NpySink
    from capastream.blocks.sinks.sigmf import Recorder
    from capastream.blocks.sinks.zmq import ZmqSink
    from capastream.blocks.sources.front_end import FrontEnd
    from capastream.blocks.sources.zmq import ZmqSource
    from capastream.cli import pipeline
    from capastream.dsp.manifold.aliasing import warn_if_aliased
    from capastream.io.datatypes import SUFFIXES
    from capastream.io.scene_file import load_scene
    from capastream.runtime.flowgraph import Flowgraph
    from capastream.runtime.sockets import is_endpoint

    scene = load_scene(scene_file)
    scene = scene if seconds is None else replace(scene, duration=seconds)
    scene = scene if seed is None else replace(scene, seed=seed)
    if protocol != "gnuradio":
        refuse("needs --format gnuradio", "tags")
    if is_endpoint(output):
        keys = Security.of(security).load(binds=True, connects=steer is not None)
        sink = ZmqSink(output, socket=socket, keys=keys)
        if protocol == "gnuradio":
            if keys is not None:
                raise InputError("a gnuradio link cannot be encrypted; leave out the keys")
            sink = GnuRadioSink(output, socket=socket, tags=tags)
        front_end = FrontEnd(scene, paced=paced is not False)
        graph = Flowgraph().connect(front_end, sink)
        if steer is not None:
            if scene.array.combiner is None or (protocol == "gnuradio" and not tags):
                raise InputError("--steer needs a [combiner], and for GNU Radio, --tags")
            patterns = ZmqSource(steer, Patterns, socket="sub", follow=True, keys=keys)
            graph.connect(patterns, front_end["patterns"])
        graph.start()
        click.echo(f"serving {scene_file} on {sink.endpoint}", err=True)
        warn_if_aliased(scene.array)
        graph.wait()
        return
    refuse("is for an endpoint, and not a file", "socket", "protocol", "steer", *security)
    if scene.duration is None:
        raise InputError(f"{scene_file} has no end; give it a `duration`, or pass --seconds")
    suffix = Path(output).suffix.lower()
    plain = suffix == ".npy" or SUFFIXES.get(suffix) == "cf32_le"
    if not plain and suffix not in ("", ".sigmf", ".sigmf-meta", ".sigmf-data"):
        raise InputError(
            f"cannot write {output}; name a .sigmf-meta, .npy or .cf32 file, or an endpoint"
        )
    writer = NpySink if plain else Recorder
    source = FrontEnd(scene, paced=bool(paced))
    source.read_paths = named_files(Path(scene_file))
    graph = Flowgraph().connect(source, writer(output, overwrite=overwrite))
    pipeline.run(graph, snapshots=scene.snapshots, prints=False)
    if lost := graph.stats()[writer.__name__].lost:
        raise OSError(f"{lost} snapshots could not be written to {output}")
    warn_if_aliased(scene.array)
