"""What people and programs talk to: MQTT, the dashboard and its API, and notifications."""
