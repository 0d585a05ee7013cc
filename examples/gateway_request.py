"""Two on-board units ask for the same moment in ETSI SREMs, and print the SSEMs that they get.

It uses pycrate and paho, and none of rsu. Start `rsu serve` and `rsu gateway` first.

    python examples/gateway_request.py [HOST [PORT]]
"""

import queue
import sys
from datetime import UTC, datetime, timedelta

import paho.mqtt.client as mqtt
from pycrate_asn1dir import ITS_IS

SREM, SSEM = ITS_IS.SREM_PDU_Descriptions.SREM, ITS_IS.SSEM_PDU_Descriptions.SSEM


def of_the_year(moment):
    since = moment - datetime(moment.year, 1, 1, tzinfo=UTC)
    return divmod(since // timedelta(milliseconds=1), 60_000)


def srem(station, inbound, outbound, arrival):
    request = {
        "id": {"id": 1},
        "requestID": 1,
        "requestType": "priorityRequest",
        "inBoundLane": ("lane", inbound),
        "outBoundLane": ("lane", outbound),
    }
    minute, second = of_the_year(arrival)
    sent_minute, sent_second = of_the_year(datetime.now(UTC))
    body = {
        "timeStamp": sent_minute,
        "second": sent_second,
        "requests": [{"request": request, "minute": minute, "second": second}],
        "requestor": {"id": ("stationID", station)},
    }
    header = {"protocolVersion": 2, "messageID": 9, "stationID": station}
    return SREM.to_uper({"header": header, "srm": body})


def main(host="127.0.0.1", port="1883"):
    answers = queue.Queue()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: answers.put(message.payload)
    client.connect(host, int(port))
    client.subscribe("v2x/uper/out", 1)
    client.loop_start()

    arrival = datetime.now(UTC) + timedelta(seconds=4)
    waiting = {101: (1, 6), 102: (3, 8)}
    for station, lanes in waiting.items():
        client.publish("v2x/uper/in", srem(station, *lanes, arrival), 1)
    while waiting:
        try:
            SSEM.from_uper(answers.get(timeout=15))
        except queue.Empty:
            sys.exit("No answer: are `rsu serve` and `rsu gateway` running?")
        answer = SSEM.get_val()["ssm"]["status"][0]["sigStatus"][0]
        _, station = answer["requester"]["id"]
        slot = {name: answer[name] for name in ("minute", "second", "duration") if name in answer}
        print(station, answer["status"], *(f"{name}={value}" for name, value in slot.items()))
        if answer["status"] != "processing":
            waiting.pop(station, None)
    client.disconnect()


if __name__ == "__main__":
    main(*sys.argv[1:])
