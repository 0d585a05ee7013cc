"""A scenario under slots in real time, against a separate `rsu serve` and `rsu signals`."""

import asyncio
import contextlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from rsu.errors import InputError, RunError
from rsu.logs.recorder import LogWriter
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from rsu.protocol import Message, PayloadError, encode
from rsu.protocol.codec import decode_aspects, decode_held
from rsu.protocol.lights import Aspects, Detection, Holding
from rsu.protocol.topics import detection_topic, heads_topic, held_topic
from rsu.safety import SafetyChecker
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.sumo.engine import STEP_MS, running
from rsu.sumo.study import Study, log_path
from rsu.sumo.summary import Summary
from rsu.sumo.wayside import DETECTOR
from vehicle_agents.session import Session, open_channel_topics, open_session
from vehicle_agents.sumo.radio import Radio
from vehicle_agents.sumo.run import Drive, Options, check_settings

# Vehicles wait at the line while a unit is away. After this long the run ends.
SILENCE_MS = 60_000
# Lights that have said nothing at all by then were never started.
_NO_LIGHTS_MS = 15_000


class _Broker:
    """A session in the shape of a `Network`, and of a `Wire`."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self._heard: list[Message] = []
        self._unanswered_since_ms: int | None = None
        self._aspects = Aspects(0)
        self.holds: Sequence[Holding] = ()
        self._unlit_since_ms: int | None = None

    def send(self, messages: Iterable[Message], now_ms: int) -> None:
        for message in messages:
            self.session.send([message])
            self._unanswered_since_ms = self._unanswered_since_ms or now_ms

    def advance(self, now_ms: int) -> list[Message]:
        heard, self._heard = self._heard, []
        if any("/allocation/" in message.topic for message in heard):
            self._unanswered_since_ms = None
        elif now_ms - (self._unanswered_since_ms or now_ms) > SILENCE_MS:
            name = self.session.channel.intersection
            raise RunError(f"the unit of {name!r} has not answered for {SILENCE_MS // 1000} s")
        return heard

    def exchange(self, detection: Detection | None, now_ms: int) -> Aspects:
        name = self.session.channel.intersection
        if detection is not None:
            self.session.send([Message(detection_topic(name, DETECTOR), encode(detection))])
            if detection.seen or detection.pressed:
                self._unlit_since_ms = self._unlit_since_ms or now_ms
        most_ms = SILENCE_MS if self._aspects.now else _NO_LIGHTS_MS
        if now_ms - (self._unlit_since_ms or now_ms) > most_ms:
            raise RunError(
                f"the lights of {name!r} have been silent for {most_ms // 1000} s; they need "
                "rsu signals on the same broker"
            )
        return self._aspects

    async def listen(self, until_ms: int) -> None:
        while (message := await self.session.receive(until_ms)) or self.session.now_ms() < until_ms:
            if message is not None:
                with contextlib.suppress(PayloadError):
                    self._take(message)

    def _take(self, message: Message) -> None:
        name = self.session.channel.intersection
        if message.topic == heads_topic(name):
            self._aspects, self._unlit_since_ms = decode_aspects(message.payload), None
        elif message.topic == held_topic(name):
            self.holds, self._unlit_since_ms = decode_held(message.payload).holds, None
        else:
            self._heard.append(message)


async def run_live(
    study: Study,
    endpoint: Endpoint,
    seed: int,
    folder: Path,
    options: Options,
    policy: Policy | None = None,
) -> tuple[Summary, Settings]:
    """Also gives the settings that the first unit announces. `policy` is for strategic vehicles."""
    brokers, radios, checkers, wires = [], [], [], {}
    async with contextlib.AsyncExitStack() as stack:
        for site in study.sites:
            name = site.junction.name
            topics = open_channel_topics(name)
            topics += [heads_topic(name), held_topic(name)] * study.has_lamps(site)
            session = await stack.enter_async_context(
                open_session(endpoint, name, topics, policy=policy, layout=site.layout)
            )
            settings = session.channel.settings
            if session.status.layout_digest != site.layout.digest():
                raise InputError(
                    f"the unit of {name!r} runs another layout than this junction's; save it with "
                    "--save-layout FILE, and give that to rsu serve as --layout FILE"
                )
            check_settings(settings)
            if policy is not None and policy.name != settings.policy:
                raise InputError(f"--policy is {policy.name!r}; the unit's is {settings.policy!r}")
            brokers.append(_Broker(session))
            if study.has_lamps(site):
                wires[site.junction.id] = brokers[-1]
            radio = Radio(site, brokers[-1], session.channel, seed)
            radio.on_outcome.append(lambda _, outcome: options.on_outcome(outcome))
            radios.append(radio)
            checkers.append(SafetyChecker(settings))
            listeners: list[SafetyChecker | LogWriter] = [checkers[-1]]
            if options.record:
                log = stack.enter_context(LogWriter(log_path(study, site, folder)))
                radio.on_outcome.append(log.note_outcome)
                listeners.append(log)
            link = await stack.enter_async_context(Link(endpoint, [f"v2i/{name}/#"]))
            stack.callback(asyncio.create_task(_witness(link, session, listeners)).cancel)
        engine = stack.enter_context(running(study.signalised, seed, folder, gui=options.gui))
        clock = brokers[0].session
        offset_ms = (clock.now_ms() // 1000 + 1) * 1000 - round(engine.begin_s * 1000)
        drive = Drive(study, engine, radios, wires, seed, options, offset_ms)
        while not drive.finished:
            due_ms = engine.now_ms + STEP_MS + offset_ms
            await asyncio.gather(*(broker.listen(due_ms) for broker in brokers))
            drive.step()
    return drive.summary(folder, checkers, []), clock.channel.settings


async def _witness(
    link: Link, session: Session, listeners: list[SafetyChecker | LogWriter]
) -> None:
    async for message in link:
        for listener in listeners:
            listener.see(session.now_ms(), message)
