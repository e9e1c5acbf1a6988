"""Remote access to a rig: MQTT, the dashboard and its HTTP API, and notifications."""
