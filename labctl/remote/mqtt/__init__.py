"""MQTT: the rig's topics, the client that serves them, and the embedded broker."""
