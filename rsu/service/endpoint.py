"""A released path. The code is in `rsu.mqtt`."""

from rsu.mqtt.endpoint import Endpoint

__all__ = ["Endpoint"]
