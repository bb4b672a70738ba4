"""The live service: MQTT, HTTP, metrics and the state store."""
