from collections.abc import Iterator

from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.sources._replay import ReplaySource
from capastream.dsp.common.jit import preload
from capastream.dsp.simulation.emulator import Emulator
from capastream.dsp.simulation.scene import Scene
from capastream.errors import check_type


class FrontEnd(ReplaySource):
    """A source that emulates a scene, as `Snapshots`.

    Parameters
    ----------
    scene : Scene
    paced : bool
        Whether to run in real time.
    chunk : int, optional
        The snapshots in a message. The samples do not depend on it.
    """

    def __init__(self, scene: Scene, *, paced: bool = False, chunk: int | None = None) -> None:
        super().__init__(paced, chunk)
        check_type("scene", scene, Scene, "a Scene; load_scene reads a file")
        self.scene, self.is_live = scene, paced or scene.duration is None

    def warm_up(self) -> None:
        preload("simulation", "scipy.fft")

    def generate(self) -> Iterator[Snapshots]:
        emulator, stream = Emulator(self.scene), Stream.of(self.scene.array, self.scene.rate)
        for start, stop in self._spans(stream, 0, self.scene.snapshots):
            emulator.index = start
            yield Snapshots(stream=stream, index=start, samples=emulator.read(stop - start))
