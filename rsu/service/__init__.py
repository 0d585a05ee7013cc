"""MQTT, the clock, state on disk and brokers: the thin shell around the unit."""
