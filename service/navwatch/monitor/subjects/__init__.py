"""What is known of each of a filter's sensors and aiding sources, for the tests to work on."""
