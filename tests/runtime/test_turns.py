import threading
import time

import capastream as cs
from tests.support import RING, emitter, processors, run_graph, running, wait_until

SCENE = cs.Scene(RING, [emitter(30, 45)], duration=1.0)


class Hung(cs.Block):
    accepts = emits = cs.Snapshots
    execution = "cooperative"

    def __init__(self):
        self.entered, self.freed = threading.Event(), threading.Event()

    def work(self, message):
        self.entered.set()
        self.freed.wait()
        yield message


def test_a_block_that_hangs_in_its_turn_stops_no_other():
    hung = Hung()
    with running(cs.Flowgraph().connect(cs.FrontEnd(SCENE), hung, cs.Collector())):
        try:
            wait_until(hung.entered.is_set)
            assert len(run_graph(cs.FrontEnd(SCENE), *processors(hop=1000))) == 9
        finally:
            hung.freed.set()


def test_blocks_in_their_turns_do_not_overlap():
    at_work, crowds = set(), []

    class Counted(cs.Block):
        accepts = emits = cs.Snapshots
        execution = "cooperative"

        def work(self, message):
            at_work.add(self)
            time.sleep(0)  # Lets any other thread run.
            crowds.append(len(at_work))
            at_work.remove(self)
            yield message

    assert len(run_graph(cs.FrontEnd(SCENE, chunk=50), Counted(), Counted(), Counted())) == 200
    assert crowds.count(1) > 0.95 * len(crowds)
