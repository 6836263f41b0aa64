"""Scenes written in TOML."""

from os import PathLike
from pathlib import Path
from typing import Literal

import msgspec

from capastream.arrays.npy_file import load_numbers
from capastream.arrays.spec import ArraySpec, load_array, named_path
from capastream.dsp.common.snapshots import DEFAULT_RATE
from capastream.dsp.simulation.impairments import Impairments
from capastream.dsp.simulation.scene import Emitter, Scene
from capastream.textfile import convert, naming, read_toml


class _SceneFile(msgspec.Struct, forbid_unknown_fields=True):
    array: str | ArraySpec
    source: list[Emitter] = []
    noise_power: float = 1e-3
    rate: float = DEFAULT_RATE
    duration: float | None = None
    wavefront: Literal["plane", "spherical"] = "plane"
    seed: int = 0
    impairments: Impairments | None = None


def load_scene(path: str | PathLike[str]) -> Scene:
    """Read a scene file.

    Parameters
    ----------
    path : path
        Of a TOML file. The files that it names are found beside it.

    Returns
    -------
    A `Scene`.
    """
    with naming(path):
        settings = msgspec.structs.asdict(convert(read_toml(Path(path)), _SceneFile))
        named = settings.pop("array")
        array = (
            load_array(Path(path).parent / named)
            if isinstance(named, str)
            else named.build(Path(path).parent)
        )
        sources = [_with_waveform(each, Path(path).parent) for each in settings.pop("source")]
        return Scene(array, sources, **settings)


def _with_waveform(source: Emitter, folder: Path) -> Emitter:
    if not isinstance(source.waveform, str):
        return source
    table = load_numbers(named_path(folder, source.waveform))
    return msgspec.structs.replace(source, waveform=table)
