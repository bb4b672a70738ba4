"""One module for each subcommand, whose `command` is loaded when it is asked for."""
