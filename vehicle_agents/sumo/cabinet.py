"""The controller of the lights in process, wired to its unit, detectors and lamps."""

from collections.abc import Sequence

from rsu.protocol import Message, encode
from rsu.protocol.codec import decode_held
from rsu.protocol.lights import Aspects, Detection, Holding
from rsu.protocol.topics import detection_topic
from rsu.signals import Controller
from rsu.sumo.wayside import DETECTOR
from vehicle_agents.network import Network
from vehicle_agents.sumo.radio import Radio


class Cabinet:
    """A `Wire` that loses nothing. The unit hears all of it, for its log and its checker."""

    def __init__(self, network: Network, radio: Radio) -> None:
        self._network, self._radio, self._name = network, radio, radio.channel.intersection
        self.holds: Sequence[Holding] = ()
        self._controller = Controller(radio.site.layout, self._name)

    def exchange(self, detection: Detection | None, now_ms: int) -> Aspects:
        controller, said = self._controller, []
        self._radio.advance(now_ms)
        if detection is not None:
            said.append(Message(detection_topic(self._name, DETECTOR), encode(detection)))
            said += controller.detect(DETECTOR, detection, now_ms)
        if (wake_ms := controller.wake_at_ms) is not None and wake_ms <= now_ms:
            said += controller.advance(now_ms)
        while said:
            answers = self._network.wire(said, now_ms)
            for held in answers:
                self.holds = decode_held(held.payload).holds
            said = [each for held in answers for each in controller.receive(held, now_ms)]
        return controller.aspects
