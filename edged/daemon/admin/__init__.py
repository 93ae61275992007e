"""The admin port: metrics, the API and the status page."""
