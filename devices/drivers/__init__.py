"""One module for each driver name, with its classes in `DRIVERS`. None has been tested on hardware."""
