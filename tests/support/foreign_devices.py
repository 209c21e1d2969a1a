"""Plain ophyd devices, as a user would write them, that act on a dry run's simulated bench.

They know nothing of labctl. Make them first, and give their `Cable` the simulated bench once it is open.
"""

from ophyd import Component, Device, Signal
from ophyd.status import DeviceStatus

ROLES = ("rail", "lo", "signal", "digitizer", "shutter", "coupling")
BEAT, BANDWIDTH = 100e3, 1e3  # Hz, of the meter
NOISE = 1e-7  # V
GATE = 0.01  # s, for one reading


class Unplugged(OSError):
    pass


class Cable:
    """`log` holds each command as (role, what, value). The roles in `unplugged` answer no more."""

    def __init__(self):
        self.simulated, self.log, self.unplugged = None, [], set()


class Knob(Signal):
    """An attribute of the simulated bench. The parent's `hardware` says of which object."""

    def __init__(self, attribute, **kwargs):
        super().__init__(**kwargs)
        self._attribute = attribute

    def get(self, **kwargs):
        if self.parent.cable.simulated is not None:
            self._readback = getattr(self._reach(), self._attribute)
        return self._readback

    def put(self, value, **kwargs):
        setattr(self._reach(), self._attribute, value)
        self.parent.cable.log.append((self.parent.role, self.attr_name, value))
        super().put(value, **kwargs)

    def _reach(self):
        if self.parent.role in self.parent.cable.unplugged:
            raise Unplugged(f"{self.parent.name} does not answer")
        return self.parent.hardware()


class Foreign(Device):
    def __init__(self, cable, role):
        self.cable, self.role = cable, role
        super().__init__(name=f"my_{role}")

    def _done(self):
        status = DeviceStatus(self)
        status.set_finished()
        return status


class Generator(Foreign):
    frequency = Component(Knob, attribute="frequency", value=1e9)
    power = Component(Knob, attribute="power", value=-20.0)
    output = Component(Knob, attribute="on", value=False)

    def hardware(self):
        return self.cable.simulated.generators[self.role]


class Shutter(Foreign):
    output = Component(Knob, attribute="shutter_open", value=False)

    def hardware(self):
        return self.cable.simulated


class Laser(Foreign):
    """It looks like a generator and like a motor, and either mistake puts its light out."""

    output = Component(Knob, attribute="enabled", value=True)

    def hardware(self):
        return self.cable.simulated.lasers[self.role]

    def stop(self, *, success=False):
        self.cable.log.append((self.role, "stop", success))
        self.hardware().enabled = False


class Rail(Foreign):
    """It has no limits of its own."""

    angle = Component(Signal, value=0.0, kind="hinted")

    @property
    def position(self):
        return self.angle.get()

    def set(self, angle):
        self.cable.log.append((self.role, "set", angle))
        simulated = self.cable.simulated
        stage = simulated.stages[self.role]
        with simulated.lock:
            stage.move_to(float(angle))
        while stage.moving:
            simulated.clock.sleep(0.1)
        self.angle.put(float(angle))
        return self._done()

    def stop(self, *, success=False):
        self.cable.log.append((self.role, "stop", success))


class Meter(Foreign):
    """A narrow-band voltmeter at the beat frequency."""

    level = Component(Signal, value=0.0, kind="hinted")
    sigma = Component(Signal, value=NOISE)

    def trigger(self):
        self.cable.log.append((self.role, "trigger", None))
        simulated = self.cable.simulated
        simulated.clock.sleep(GATE / 2)
        with simulated.lock:
            harmonics, _ = simulated.detector(simulated.clock.now())
            in_band = abs(simulated.beat_frequency - BEAT) < BANDWIDTH
            volts = abs(harmonics[1]) if in_band and len(harmonics) > 1 else 0.0
            self.level.put(float(abs(volts + NOISE * simulated.random.standard_normal())))
        simulated.clock.sleep(GATE / 2)
        return self._done()


def foreign_devices(cable, roles):
    """For the `devices` of `labctl.open_bench`."""
    kinds = dict(zip(ROLES, (Rail, Generator, Generator, Meter, Shutter, Laser), strict=True))
    return {role: kinds[role](cable, role) for role in roles}
