"""The navwatch service and its tools. Everything here is internal: the public interface is navwatch_protocol."""
