"""The steering loop in one thread, with a chosen delay, so that it repeats exactly."""

from collections import deque

import numpy as np

import capastream as cs
from tests.formula import angles, apart


class LoopedFrontEnd:
    """Iterate over it for the snapshots, and `give` it the updates that they lead to."""

    def __init__(self, scene, late=1, chunk=200):
        self.front_end, self.steerer = cs.FrontEnd(scene, chunk=chunk), cs.BeamSteerer()
        self.steerer.configure(cs.Stream.of(scene.array, scene.rate))
        self.late, self.waiting, self.sent = late, deque(), []

    def __iter__(self):
        for number, message in enumerate(self.front_end.generate()):
            self.number = number
            self.sent.append(message)
            yield message
            while self.waiting and self.waiting[0][0] + self.late <= number:
                self.front_end.work(self.waiting.popleft()[1])

    def give(self, update):
        self.waiting.extend((self.number, patterns) for patterns in self.steerer.work(update))


def closed_loop(scene, late=1, spoil=lambda message: [message], **settings):
    """The updates, where patterns reach the front end so many messages `late`."""
    loop, updates = LoopedFrontEnd(scene, late), []
    blocks, streams = cs.DirectionFinder(**settings).blocks, {}
    for sent in loop:
        messages = spoil(sent)
        for block in blocks:
            for message in messages:
                if streams.get(block) != message.stream:
                    block.configure(message.stream)
                    streams[block] = message.stream
            messages = [result for message in messages for result in block.work(message)]
        for update in messages:
            loop.give(update)
        updates += messages
    return updates, loop.sent


def misses(updates, scene, tracks=False):
    """(updates, sources): the degrees to the nearest detection, or track."""
    rows = []
    for update in updates:
        moment = update.time if tracks else (update.start + update.stop - 1) / 2 / scene.rate
        found = update.tracks if tracks else update.detections
        rows.append(
            [
                min((apart(angles(each), source) for each in found), default=180)
                for source in scene.truth(moment)
            ]
        )
    return np.array(rows)
