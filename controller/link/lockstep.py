"""Moves the emulator's clock, for a controller that runs in lock-step with it."""

from controller.config.modbus import CLOCK_TAGS
from controller.config.settings import PlantSettings
from controller.link.driver import Driver
from controller.link.link import Link, LinkDown
from controller.link.ports import Move
from controller.loop.inputs import is_good

TIME, ADVANCE_TO = "Clock.Time", "Clock.AdvanceTo"
EMULATOR_NAMESPACE = "urn:steadyloop:emulator"
NOT_IN_LOCK_STEP = (
    'it has no clock to advance; start the emulator with --lock-step, or remove clock = "plant"'
)


def clock_tags(plant: PlantSettings) -> tuple[str, str]:
    if plant.is_modbus:
        return CLOCK_TAGS
    prefix = f"nsu={plant.namespace or EMULATOR_NAMESPACE};s="
    return prefix + TIME, prefix + ADVANCE_TO


class LockStep:
    """Times are plant seconds since this object's first use, wherever the plant's clock stood."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._time, self._advance_to = clock_tags(link.settings)
        self._driver: Driver | None = None
        self._offset_s = 0.0
        self._elapsed_s = 0.0

    async def advance_to(self, elapsed_s: float) -> None:
        """Returns once the plant is there. Raises LinkDown, and then that time counts as passed."""
        before_s, self._elapsed_s = self._elapsed_s, elapsed_s
        link, driver = self._link, self._link.driver
        if driver is not self._driver:  # the emulator may have been restarted
            self._offset_s = (await link.read([self._time]))[self._time].value - before_s
        move = Move(self._advance_to, self._offset_s + elapsed_s)
        # The emulator may pace the step, at real time at the slowest.
        outcomes = await link.write([move], extra_s=elapsed_s - before_s)
        self._driver = driver if is_good(outcomes[move.tag].status) else None
        if self._driver is None:
            raise LinkDown(link.reason or NOT_IN_LOCK_STEP)
