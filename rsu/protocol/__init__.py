"""The wire protocol: topics, messages and their two encodings."""

from rsu.protocol.codec import (
    MAX_PAYLOAD_BYTES,
    Encoding,
    PayloadError,
    decode_allocation,
    decode_report,
    decode_status,
    encode,
    encoding_of,
)
from rsu.protocol.messages import Allocation, Message, Report, Status
from rsu.protocol.topics import (
    MAX_NAME_BYTES,
    Topic,
    allocation_topic,
    check_name,
    layout_topic,
    parse_topic,
    report_topic,
    status_topic,
)

__all__ = [
    "MAX_NAME_BYTES",
    "MAX_PAYLOAD_BYTES",
    "Allocation",
    "Encoding",
    "Message",
    "PayloadError",
    "Report",
    "Status",
    "Topic",
    "allocation_topic",
    "check_name",
    "decode_allocation",
    "decode_report",
    "decode_status",
    "encode",
    "encoding_of",
    "layout_topic",
    "parse_topic",
    "report_topic",
    "status_topic",
]
