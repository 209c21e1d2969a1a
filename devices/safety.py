"""Bringing a whole bench to its safe state."""

import threading
from collections.abc import Iterable
from typing import Any


def make_safe(devices: Iterable[Any]) -> list[str]:
    """Stop all motion and turn all RF off. Returns what could not be made safe.

    Each device gets a thread, so that a dead one does not hold up the others.
    """
    failures: list[str] = []

    def secure(device: Any) -> None:
        try:
            if hasattr(device, "make_safe"):
                device.make_safe()
            elif hasattr(device, "output"):
                device.output.put(False)
            elif hasattr(device, "stop"):
                device.stop(success=True)
        except Exception as error:
            todo = getattr(device, "by_hand", "See to it by hand")
            failures.append(f"NOT SAFE: {device.name}. {todo}. ({error})")

    threads = [threading.Thread(target=secure, args=(device,)) for device in devices]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return sorted(failures)
