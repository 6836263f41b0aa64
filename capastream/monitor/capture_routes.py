"""Each capture's download, and its audio. A request's text only ever selects a known capture."""

import asyncio
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from aiohttp import web

from capastream.io.recording_folder import AUDIO, RecordingFolder
from capastream.io.sigmf_meta import DATA, META, Label
from capastream.station.sectors import turn_deg

_CHUNK_BYTES = 1 << 20
_DEMODULATION_SECONDS = 300
_LOWEST_PRIORITY = 19
# Tracks this near to the alert's direction are taken for its own, and the longest is played.
_SAME_DIRECTION_DEG = 10.0


class CaptureRoutes:
    def __init__(self, folder: RecordingFolder) -> None:
        self._folder, self._turn = folder, asyncio.Lock()
        self.routes = [
            web.get("/captures/{name}.sigmf", self._archive, allow_head=False),
            web.get("/captures/{name}.{modulation:fm|am}.wav", self._audio, allow_head=False),
        ]

    def _label(self, request: web.Request) -> Label:
        for entry in self._folder.entries():
            if entry.label.name == request.match_info["name"] and not entry.is_open:
                return entry.label
        raise web.HTTPNotFound(text="there is no such capture; it may have been deleted for room")

    async def _archive(self, request: web.Request) -> web.StreamResponse:
        """A SigMF archive is a tar file, which can be sent as it is read."""
        name = self._label(request).name
        response = web.StreamResponse(
            headers={"Content-Disposition": f'attachment; filename="{name}.sigmf"'}
        )
        response.content_type = "application/x-tar"
        with ExitStack() as stack:
            try:
                files = {
                    end: stack.enter_context(self._folder.file(name, end).open("rb"))
                    for end in (META, DATA)
                }
            except OSError:
                raise web.HTTPNotFound(text="the capture's files have been moved") from None
            with suppress(ConnectionError):
                await response.prepare(request)
                for suffix, file in files.items():
                    member, status = (
                        tarfile.TarInfo(f"{name}/{name}{suffix}"),
                        os.fstat(file.fileno()),
                    )
                    member.size, member.mtime = status.st_size, int(status.st_mtime)
                    await response.write(member.tobuf())
                    while chunk := await asyncio.to_thread(file.read, _CHUNK_BYTES):
                        await response.write(chunk)
                    await response.write(bytes(-member.size % tarfile.BLOCKSIZE))
                await response.write(bytes(2 * tarfile.BLOCKSIZE))
        return response

    async def _audio(self, request: web.Request) -> web.Response:
        label = self._label(request)
        async with self._turn:
            with tempfile.TemporaryDirectory(prefix="capastream-") as beams:
                await self._demodulate(label, request.match_info["modulation"], beams)
                if not (sounds := list(Path(beams).glob(f"*{AUDIO}"))):
                    raise web.HTTPNotFound(text="the capture holds no confirmed track to listen to")
                chosen = min(sounds, key=lambda sound: _mismatch(sound, label))
                return web.Response(body=chosen.read_bytes(), content_type="audio/wav")

    async def _demodulate(self, label: Label, modulation: str, beams: str) -> None:
        """By a replay in another process at the lowest priority, which cannot hold tracking up."""
        capture = self._folder.file(label.name, META).absolute()
        options = "--beams", beams, "--audio", modulation, "--transport", "inproc", "--json"
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "capastream", "track", capture, *options),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
        try:
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, child.pid, _LOWEST_PRIORITY)
            _, said = await asyncio.wait_for(child.communicate(), _DEMODULATION_SECONDS)
        except TimeoutError:
            raise web.HTTPServiceUnavailable(
                text="that took too long; download the capture"
            ) from None
        finally:
            if child.returncode is None:
                child.kill()
                await child.wait()
        if child.returncode:
            cause = said.decode(errors="replace").rpartition("error: ")[2].strip()
            raise web.HTTPUnprocessableEntity(text=cause.replace(str(capture), label.name)[:300])


def _mismatch(sound: Path, label: Label) -> tuple[bool, bool, int]:
    """Least for the signal that raised the alert, or with no alert for the longest."""
    size = sound.stat().st_size
    if not label.tracks:
        return False, False, -size
    wanted, meta = label.tracks[0], json.loads(sound.with_suffix(META).read_bytes())
    capture, rate = meta["captures"][0], meta["global"]["core:sample_rate"]
    offset = abs(capture["core:frequency"] - wanted["frequency_hz"])
    turn = turn_deg(capture["capastream:track"]["azimuth_deg"] or 0, wanted["azimuth_deg"] or 0)
    return offset > (wanted["bandwidth_hz"] or rate) / 2, abs(turn) > _SAME_DIRECTION_DEG, -size
