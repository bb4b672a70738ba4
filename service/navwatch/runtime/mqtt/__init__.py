"""The service's connections to the broker, and what goes out over them."""
