"""The public contract gives a user's block all that the built-in ones have."""

import ast
import os
import time

import numpy as np
import pytest

import capastream as cs
from tests.support import (
    RING,
    ROOT,
    Given,
    emitter,
    kill_block,
    message,
    run_graph,
    running,
    wait_until,
)
from tests.toy_blocks import Count, Numbered, Relay, Steady, Tally


def private_uses(source):
    private = {name for name in dir(cs.Source) if name.startswith("_") and name[1] != "_"}
    words = (
        getattr(node, field, None)
        for node in ast.walk(ast.parse(source))
        for field in ("attr", "name", "id", "value")
    )
    return private.intersection(word for word in words if isinstance(word, str))


def test_only_the_runtime_uses_a_blocks_private_members():
    assert private_uses("block._block_state.switch") and private_uses("getattr(b, '_block_state')")
    paths = [
        path for top in ("capastream", "flowgraphs", "tools") for path in (ROOT / top).rglob("*.py")
    ]
    outside = [path for path in paths if ROOT / "capastream/runtime" not in path.parents]
    assert len(outside) > 300
    assert {str(path): used for path in outside if (used := private_uses(path.read_text()))} == {}


def test_hooks_run_in_order():
    class Logged(cs.Block):
        accepts = cs.Snapshots

    calls = []
    order = "warm_up start configure work noticed stalled finish close conclude"
    for name in order.split():
        setattr(Logged, name, lambda self, *given, name=name: calls.append((name, given)))
    sent = message(np.ones((2, 5), "c8"), array=RING)
    notices = [cs.Notice("mine", [1]), cs.Notice("stalled", 5.0)]
    cs.Flowgraph().connect(Given([sent, *notices]), cs.Conditioner(), Logged()).run()
    assert list(dict.fromkeys(name for name, _ in calls)) == order.split()
    assert [given[0] for name, given in calls if name == "noticed"] == notices
    assert (dict(calls)["stalled"], dict(calls)["conclude"]) == ((5.0,), ("complete",))


def test_a_checkpoint_outlives_a_kill():
    sink = cs.Collector()
    with running(cs.Flowgraph("ipc").connect(Steady(), Tally(), sink)) as graph:
        wait_until(lambda: len(sink.messages) > 50)
        kill_block(graph, "Tally")
        wait_until(lambda: sink.messages[-1].data[0] != sink.messages[0].data[0])
    numbers = [each.number for each in sink.messages]
    assert numbers == sorted(set(numbers))


@pytest.mark.parametrize(("transport", "where"), [("inproc", "process"), ("ipc", "thread")])
def test_a_block_runs_where_it_is_placed(transport, where):
    tally, sink = Tally(), cs.Collector()
    graph = cs.Flowgraph(transport).connect(Count(3), tally, sink).place(tally, where)
    with pytest.raises(cs.InputError, match="Collector must stay in the caller's process"):
        graph.place(sink, "process")
    graph.run()
    assert [each.data[0] == os.getpid() for each in sink.messages] == [where == "thread"] * 3


def test_a_blocks_files_are_protected(tmp_path):
    source, writer = Count(1), cs.Collector()
    source.read_paths, writer.written_paths = [tmp_path / "a"], [str(tmp_path / "." / "a")]
    with pytest.raises(cs.InputError, match="is also an input"):
        cs.Flowgraph().connect(source, writer).run()


def test_waiting_is_not_work_and_ends_with_an_abandoned_graph(caplog):
    class Patient(cs.Collector):
        def work(self, message):
            while True:
                with self.waiting():
                    time.sleep(0.01)

    graph = cs.Flowgraph().connect(Count(1), Patient())
    with running(graph):
        wait_until(lambda: graph.stats()["Patient"].input_wait_ns > 2e8)
    assert "did not return" not in caplog.text


def test_each_process_call_configures_again():
    class Scaled(cs.Block):
        accepts = emits = cs.Snapshots

        def start(self):
            self.rate = None

        def configure(self, stream):
            self.rate = stream.rate

        def work(self, message):
            yield message.with_samples(message.samples * self.rate)

    block, sent = Scaled(), message(np.ones((1, 5), "c8"), array=RING)
    assert [block.process([sent])[0].samples[0, 0] for _ in range(2)] == [1e4, 1e4]


def test_the_built_in_blocks_carry_a_stream_on_from_one_process_call_to_the_next():
    samples = cs.emulate(cs.Scene(RING, [emitter(30, 20)]), 6000)
    halves = [message(samples[n : n + 3000], n, RING) for n in (0, 3000)]
    finder = cs.DirectionFinder()
    in_turn = [update.to_dict() for half in halves for update in finder.process([half])]
    assert in_turn == [update.to_dict() for update in cs.DirectionFinder().process(halves)]


class Older(Relay):
    """Has names of its own that the contract has since taken."""

    class Settings:
        pass

    def __init__(self):
        self.inputs, self.outputs, self.settings = [], {"count": 0}, {"gain": 2}
        self.checkpoint, self.input_port, self.is_live = np.zeros(3), 5555, "maybe"
        self.warm_up, self.noticed, self.input_options, self.waiting = 100, [], 7, False

    def conclude(self):
        raise AssertionError("its own helper")

    def work(self, message):
        self.inputs.append(message)
        own = self.settings, self.checkpoint.shape, self.input_port, self.is_live
        assert own == ({"gain": 2}, (3,), 5555, "maybe")
        yield message


@pytest.mark.parametrize("transport", ["inproc", "ipc"])
def test_a_block_from_before_the_contract_keeps_its_own_names(transport):
    sent = [cs.Notice("stalled", 5), Numbered(number=1, data=np.empty(0))]
    assert len(run_graph(Given(sent, Numbered), Older(), transport=transport)) == 1
