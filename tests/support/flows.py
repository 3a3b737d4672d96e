"""A lab's flows without the lab: the test says what each stream receives, and when it ends."""

from concurrent.futures import Future

from traffic.flows import Flows
from traffic.packets.stream import Measured, Sample


class SilentPlayer:
    def __init__(self):
        self.now, self.is_open, self.played = 0.0, False, []
        self.refusal = None

    def __enter__(self):
        self.is_open = True
        return self

    def __exit__(self, *_):
        self.is_open = False

    def play(self, stream, on_sample):
        self.played.append((stream, on_sample, result := Future()))
        if self.refusal:
            self.stop(result, self.refusal)
        else:
            on_sample(Sample(0, 0, 0, 0, None, None))
        return result

    def stop(self, result, error=None):
        if not result.done():
            sent, received = (0, 0) if error else (10, 9)
            result.set_result(Measured(sent, received, 0.1, 0, None, None, None, 0.0, 1.0, error))


def flows_without_a_lab(topology):
    player = SilentPlayer()
    return Flows(topology, lambda: player, lambda: player.now), player
