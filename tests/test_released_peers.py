"""Wire format 1 against the released code itself, which is taken from the git history."""

import os
import subprocess

import numpy as np
import pytest

import capastream as cs
from tests.formula import worst_miss
from tests.support import RING, ROOT, Given, emitter, free_endpoint, python, run_graph

SCENE = cs.Scene(RING, [emitter(30, 20)], duration=0.3)
STAGES = {
    cs.Snapshots: cs.Conditioner,
    cs.Kernel: cs.KernelAccumulator,
    cs.Eigenfunctions: cs.EigenRecovery,
    cs.Update: cs.MusicScanner,
}
PREAMBLE = """
import os, sys
import capastream as cs
assert cs.__file__.startswith(os.getcwd())
"""
RELAY = """
graph = cs.Flowgraph()
for kind, source, sink in zip(*[iter(sys.argv[1:])] * 3):
    graph.connect(cs.ZmqSource(source, getattr(cs, kind)), cs.ZmqSink(sink))
graph.run()
"""
FRONT_END = """
ring = cs.DiscreteArray(cs.circular(5, 0.25), 0.7)
scene = cs.Scene(ring, [cs.Emitter(azimuth_deg=30, elevation_deg=20)], duration=0.3)
cs.Flowgraph().connect(cs.FrontEnd(scene), cs.ZmqSink(sys.argv[1])).run()
"""


@pytest.fixture(scope="module", params=["641895c", "2584f23"])
def released(request, tmp_path_factory):
    """Runs a script with that release."""
    folder = tmp_path_factory.mktemp("release").resolve()
    archive = subprocess.run(
        f"git archive {request.param} capastream", shell=True, cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"this copy has no git history with {request.param}")
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    settings = os.environ | {"PYTHONPATH": str(folder)}
    return lambda script, *more: python("-c", PREAMBLE + script, *more, cwd=folder, env=settings)


def test_a_released_front_end_is_tracked(released):
    endpoint = free_endpoint()
    with released(FRONT_END, endpoint) as child:
        updates = run_graph(cs.ZmqSource(endpoint), cs.DirectionFinder())
        assert child.wait(60) == 0, child.stderr.read()
    assert [update.stop for update in updates] == list(range(2000, 3001, 200))
    assert worst_miss(updates[-1].to_dict()["tracks"], [(30, 20)]) < 0.1


def test_every_stages_tagged_messages_come_back_from_a_release(released):
    messages = [each.with_tag("door", {"open": True}) for each in run_graph(cs.FrontEnd(SCENE))]
    graph, sent, returned, arguments = cs.Flowgraph(), {}, {}, []
    for kind, stage in STAGES.items():
        sent[kind] = messages = stage().process(messages)
        there, back, returned[kind] = free_endpoint(), free_endpoint(), cs.Collector()
        graph.connect(Given([cs.Notice("stalled", 1), *messages], kind), cs.ZmqSink(there))
        graph.connect(cs.ZmqSource(back, kind), returned[kind])
        arguments += [kind.__name__, there, back]
    with released(RELAY, *arguments) as child:
        graph.start()
        assert graph.wait(120) and child.communicate(timeout=60)[1] == ""
    got = {kind: sink.messages for kind, sink in returned.items()}
    assert all(each[0].tags for each in sent.values())
    np.testing.assert_array_equal(
        np.vstack([each.samples for each in got[cs.Snapshots]]), cs.emulate(SCENE)
    )
    later = {
        cs.Kernel: [cs.EigenRecovery(), cs.MusicScanner()],
        cs.Eigenfunctions: [cs.MusicScanner()],
    }
    for updates in [got[cs.Update], *(cs.Chain(*later[kind]).process(got[kind]) for kind in later)]:
        assert [update.stop for update in updates] == list(range(2000, 3001, 200))
        assert worst_miss(updates[-1].to_dict()["detections"], [(30, 20)]) < 0.1
