"""Private. Where and how compiled code runs: tiles, devices and hosts."""

from jaxpt.engine._devices import Devices
from jaxpt.engine._engine import Engine
from jaxpt.engine._hosts import agree, is_writer

__all__ = ["Devices", "Engine", "agree", "is_writer"]
