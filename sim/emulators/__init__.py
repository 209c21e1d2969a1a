"""One module for each driver name, with its class as `EMULATOR`. None shares code with a driver."""
