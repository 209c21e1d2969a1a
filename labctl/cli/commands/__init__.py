"""One module for each command, found by name. Each defines `command` and imports heavy things inside it."""
